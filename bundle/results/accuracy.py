"""Accuracy at the check points, in the terms of the ASPRS Positional Accuracy Standards, edition 2.

    RMSE_H = √(RMSE_X² + RMSE_Y²)     RMSE_V = RMSE_Z     RMSE_3D = √(RMSE_H² + RMSE_V²)

The fit to the check points and the error of their own survey add in quadrature. A class is an RMSE that is not to be
exceeded. docs/report.md says how far the rules here are known at first hand.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from blocks.names import Names
from bundle.findings import Code, Finding, Severity
from bundle.results.outcome import Outcome
from bundle.results.table import Table
from bundle.wording import counted, figure, first_few, in_words, length_units

ENOUGH = 30
"""The least number of check points that the standard asks for."""
_BIAS, _BLUNDER, _SURVEY = 0.25, 3.0, 0.5
"""In parts of the class: the most that the standard allows the mean error, one error, and the check points' survey."""
_PRODUCT = 2.0
"""A triangulation is to be twice as accurate as the map or the elevation model that is made from it."""
_DIRECTIONS = {"H": "horizontally", "V": "vertically"}
_NAMED = 12


def mean_of(values: np.ndarray) -> np.ndarray:
    """Of each column's known values; NaN where it has none."""
    count = np.isfinite(values).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(count > 0, count, np.nan)


def rms_of(values: np.ndarray) -> np.ndarray:
    return np.sqrt(mean_of(values**2))


def removed_coordinates(control: Table, blunders: Table) -> np.ndarray:
    """A mask (n, 3) of the control table. The errors of what was taken out would swamp every mean and every map."""
    mask, gone = np.zeros((len(control), 3), bool), (blunders["kind"] == "control") & (blunders["action"] == "removed")
    rows = Names(control["point"]).find(blunders["point"][gone])
    axes = np.array(["XYZ".index(axis) for axis in blunders["component"][gone]], int)
    mask[rows[rows >= 0], axes[rows >= 0]] = True
    return mask


def accuracy(errors: np.ndarray, survey_sigmas: np.ndarray, height_unit: float = 1.0) -> dict[str, Any]:
    """From (n, 3) arrays with NaN for what is not known. `height_unit` is the unit of Z in that of X and Y.

    An axis has a survey error only if every point that is checked in it states a sigma.
    """
    known = np.isfinite(errors)
    fit, survey = mean_of(errors**2), mean_of(np.where(known, survey_sigmas**2, np.nan))
    survey[(known & np.isnan(survey_sigmas)).any(axis=0)] = np.nan

    def by_axis(values: np.ndarray) -> dict[str, Any]:
        return {axis: None if np.isnan(value) else value for axis, value in zip("XYZ", values.tolist(), strict=True)}

    def each_axis(statistic: Callable[[np.ndarray], Any], least: int = 1) -> dict[str, Any]:
        columns = (column[np.isfinite(column)] for column in errors.T)
        return by_axis(np.array([statistic(own) if len(own) >= least else np.nan for own in columns]))

    def roots(squares: np.ndarray) -> dict[str, Any]:
        plan = squares[0] + squares[1]
        sums = np.sqrt([plan, squares[2], plan + squares[2] * height_unit**2])
        return by_axis(np.sqrt(squares)) | dict(zip(("H", "V", "3D"), by_axis(sums).values(), strict=True))

    counts = known.sum(axis=0)
    return {
        "points": int(known.any(axis=1).sum()),
        "count": by_axis(counts),
        "fewer_than_30": bool((counts[counts > 0] < ENOUGH).any()),
        "mean": each_axis(np.mean),
        "median": each_axis(np.median),
        "standard_deviation": each_axis(lambda own: np.std(own, ddof=1), least=2),
        "least": each_axis(np.min),
        "greatest": each_axis(np.max),
        "rmse": roots(fit),
        "survey_rmse": roots(survey),
        "rmse_with_survey": roots(fit + survey),
    }


class CheckPoints:
    """A free network has none, since its coordinates are in no surveyed frame."""

    def __init__(self, outcome: Outcome, table: Table) -> None:
        problem, errors = outcome.problem, table.array("dX", "dY", "dZ")
        own = (table["role"] == "check") & np.isfinite(errors).any(axis=1) & (not problem.selection.free_network)
        control, metres = problem.block.control, problem.frame.metres_per_unit
        self.names, self.errors = table["point"][own], errors[own]
        self.units = length_units(metres, problem.block.crs, problem.block.unit)
        self._stated, self._height_unit = control.sigma[control.names.find(self.names)], float(metres[2] / metres[0])
        self._sigma = np.hypot(table.array("sigma_X", "sigma_Y", "sigma_Z")[own], np.nan_to_num(self._stated))
        self._critical = outcome.critical
        self.missed = np.abs(self.errors) > self._critical * self._sigma
        """The errors that neither the adjustment's precision nor the survey's explains."""

    def figures(self) -> dict[str, Any] | None:
        """As summary.json has them. Where most points are missed, the others say nothing of the block."""
        if not len(self.names):
            return None
        missed, without = self.missed.any(axis=1), None
        if 0 < 2 * missed.sum() <= len(missed):
            without = accuracy(self.errors[~missed], self._stated[~missed], self._height_unit)["rmse"]
        figures = accuracy(self.errors, self._stated, self._height_unit)
        supports = {key: (rmse := _tested_rmse(figures, key)) and _PRODUCT * rmse for key in "HV"}
        return figures | {"missed": self.names[missed].tolist(), "rmse_without_missed": without, "supports": supports}

    def findings(self) -> Iterator[Finding]:
        if not self.missed.any():
            return
        sizes = np.where(self.missed, np.abs(self.errors), 0.0)
        rows = np.argsort(-sizes.max(axis=1), kind="stable")[: self.missed.any(axis=1).sum()]
        entries = [
            f"{self.names[row]} ({', '.join(self._error(row, at) for at in np.flatnonzero(self.missed[row]))})"
            for row in rows
        ]
        statement = f"Check points that are farther off than their precision allows: {first_few(entries, _NAMED)}."
        remedy = "Check their survey, and their marks in the photos."
        to_one_side = np.abs(np.where(self.missed, np.sign(self.errors), 0).sum(axis=0))
        for at in np.flatnonzero(to_one_side > np.maximum(np.isfinite(self.errors).sum(axis=0) / 2, 1)):
            statement += f" They share an offset of {figure(mean_of(self.errors)[at], True)} {self.units[at]} in "
            statement += f"{'XYZ'[at]}."
            remedy = "Check the coordinate system and the heights of the survey, the focal length and the lever arm."
        beyond_chance = (sizes > (self._critical + 1) * self._sigma).any()  # of so many, one may pass the limit
        severity = Severity.DOUBT if beyond_chance else Severity.WARNING
        yield Finding(Code.CHECK_POINTS, severity, statement, remedy, tuple(self.names[rows]))

    def _error(self, row: int, axis: Any) -> str:
        return f"d{'XYZ'[axis]} {figure(self.errors[row, axis], True)} {self.units[axis]}"

    def against(self, required: tuple[float, float], failed: bool) -> dict[str, Any]:
        """The test of a class, on all the points. A result that has `failed` meets none."""
        figures, limits = self.figures(), dict(zip("HV", required, strict=True))
        found = dict.fromkeys("HV") if figures is None else {key: _tested_rmse(figures, key) for key in "HV"}
        met = {key: None if rmse is None else rmse <= limits[key] and not failed for key, rmse in found.items()}
        return {
            "passed": False if False in met.values() else None if None in met.values() else True,
            "required": limits,
            "rmse": found,
            "met": met,
            "supports": dict.fromkeys("HV") if figures is None or failed else figures["supports"],
            "caveats": [] if figures is None else list(self._caveats(figures, limits)),
        }

    def _caveats(self, figures: dict[str, Any], limits: dict[str, float]) -> Iterator[str]:
        if figures["fewer_than_30"]:
            fewest = min(filter(None, figures["count"].values()))
            yield f"The standard asks for {ENOUGH} check points, and this test has only {fewest}."
        of_axes = np.array([limits["H"], limits["H"], limits["V"]])
        means = mean_of(self.errors)
        if len(biased := np.flatnonzero(np.abs(means) > _BIAS * of_axes)):
            each = in_words([f"{figure(means[at], True)} {self.units[at]} in {'XYZ'[at]}" for at in biased])
            yield f"The mean error is over a quarter of the class, so its cause should be sought: {each}."
        if len(names := self.names[(np.abs(self.errors) > _BLUNDER * of_axes).any(axis=1)].tolist()):
            listing = first_few(names, _NAMED)
            yield f"Check points off by over three times the class, which counts as a blunder: {listing}."
        tested = {key: figures["survey_rmse"][key] for key in "HV" if figures["rmse"][key] is not None}
        if unknown := [_DIRECTIONS[key] for key, survey in tested.items() if survey is None]:
            yield f"The error of the check points' own survey is not stated {in_words(unknown)}, and is left out."
        if poor := [_DIRECTIONS[key] for key, survey in tested.items() if (survey or 0) > _SURVEY * limits[key]]:
            yield f"The check points' own survey is not twice as accurate as the class, {in_words(poor)}."

    def finding_on(self, tested: dict[str, Any]) -> Finding:
        """On what `against` gave."""
        units = dict(zip("HV", self.units[::2], strict=True))

        def lengths(values: dict[str, Any]) -> str:
            known = [key for key in "HV" if values[key] is not None]
            return in_words([f"{figure(values[key])} {units[key]} {_DIRECTIONS[key]}" for key in known])

        wanted = f"the accuracy class of {lengths(tested['required'])}"
        if not len(self.names):
            statement = f"Nothing shows whether the block meets {wanted}, since no check point can be compared."
            remedy = "To test the class, survey check points and mark them."
            return Finding(Code.ACCURACY, Severity.WARNING, statement, remedy)
        found = f"the RMSE at {counted(len(self.names), 'check point')} is {lengths(tested['rmse']) or 'not known'}"
        if tested["passed"]:
            return Finding(Code.ACCURACY, Severity.NOTE, f"The block meets {wanted}: {found}.")
        if tested["passed"] is None:
            statement = f"The check points cannot test the whole of {wanted}: {found}."
            remedy = "To test the class, survey check points in all three coordinates."
            return Finding(Code.ACCURACY, Severity.WARNING, statement, remedy)
        remedy = "To meet the class, mend what the other findings name, or add control."
        return Finding(Code.ACCURACY, Severity.WARNING, f"The block does not meet {wanted}: {found}.", remedy)


def _tested_rmse(figures: dict[str, Any], key: str) -> float | None:
    """With the error of the survey, where that is stated."""
    whole = figures["rmse_with_survey"][key]
    return figures["rmse"][key] if whole is None else whole
