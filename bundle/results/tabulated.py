"""The figures and the tables of a result: all that the result folder and the report are written from."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from bundle.results import folder
from bundle.results.inputs import Source, checksums
from bundle.results.table import Table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tabulated:
    verdict: str
    """One of "sound", "doubtful" and "failed". A result that has failed is not to be used."""
    reasons: list[str]
    """The warnings on which the verdict rests."""
    converged: bool
    """Whether the iteration reached the minimum."""
    stopped: str
    """Why the iteration ended."""
    iterations: int
    factorizations: int
    sigma0: float
    """The scatter that was found over that which was stated. NaN if there is no redundancy."""
    redundancy: int
    """The observations in use less the unknowns that they determine."""
    sum_of_squares: float
    """The weighted sum of the squared residuals."""
    solver: str
    ordering: str
    """The ordering that was used, which "auto" may have chosen."""
    factor_nonzeros: int
    """The nonzeros of R for all unknowns but the tie points, whose own rows no ordering changes."""
    seconds: dict[str, float]
    """The time of each phase."""
    findings: list[dict[str, Any]]
    """All that the run has found, the gravest first: each with its code, severity, text, subjects and remedy. The
    verdict, its reasons, the warnings and the notes come from these."""
    warnings: list[str]
    """Sentences that ask for a look or an action, the gravest first."""
    notes: list[str]
    """Sentences on what was assumed or found. They ask for no action."""
    mends: list[dict[str, Any]]
    """Each unusual effect that is beyond doubt, with the options that state it."""
    photos: Table
    """The adjusted poses, with their standard deviations."""
    points: Table
    """The adjusted points, with their standard deviations."""
    cameras: Table
    """The cameras' parameters, with their standard deviations."""
    control: Table
    """The errors at the control and check points."""
    residuals: Table
    """The residuals of the image measurements in use, with their tests."""
    blunders: Table
    """The observations that were removed or reported."""
    navigation: Table
    """The residuals of the navigation data, with their tests."""
    navigation_parameters: Table
    """The estimated lever arm, boresight, lag, shifts and drifts."""
    effects: Table
    """What may be wrong with the stated model, and how probable that is."""
    correlations: Table
    """The correlations of the cameras' parameters."""
    groups: Table
    """The variance component of each kind of observation."""
    set_aside: Table
    """What could not take part, and why."""
    rigs: Table
    """The offsets of the rigs' cameras."""
    deviations: Table
    """The camera parameters that vary by photo or by flight."""
    survey_tables: dict[str, Table]
    """The tables that kinds of observations bring, such as "distances". Each is an attribute too."""
    _details: dict[str, Any]
    """The rest of summary.json."""
    _sources: tuple[Source, ...]

    def __getattr__(self, name: str) -> Table:
        if name not in self.__dict__.get("survey_tables", {}):
            raise AttributeError(f"a result has no {name!r}")
        return self.survey_tables[name]

    @property
    def tables(self) -> dict[str, Table]:
        """Every table, by the name of its file."""
        return {item.name: getattr(self, item.name) for item in fields(self) if item.type is Table} | self.survey_tables

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        skipped = {*self.tables, "survey_tables"}
        own = [item.name for item in fields(self) if item.name not in skipped and not item.name.startswith("_")]
        figures = {name: getattr(self, name) for name in own}
        return {"format": folder.FORMAT} | figures | self._traffic() | {"inputs": self._inputs} | self._details

    def _traffic(self) -> dict[str, Any]:
        """What the run has taken of memory, disk and network so far."""
        return {}

    @cached_property
    def _inputs(self) -> list[dict[str, Any]]:
        return checksums(self._sources)
