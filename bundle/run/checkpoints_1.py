"""Reading checkpoints of format 1, as `checkpoints` describes format 2.

Format 1 knew four kinds of observation by number. Its rows were every coordinate of every retained point, surveyed or
not; the observed positions, attitudes and priors; and the held elements of a free network. A finding was a row of six
numbers: index, two errors, statistic, group and action.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bundle.model.marks import Findings, Use
from bundle.model.problem import Problem
from bundle.model.unknowns.station import Poses
from storage.files import Arrays, checksum

_KINDS = ("control", "position", "attitude", "prior")


def state(stored: dict[str, Any]) -> dict[str, Any]:
    return stored | {"first_iteration": 0, "amendments": {}}


def meaning(problem: Problem) -> str:
    selection, of_kinds = problem.selection, {kind.key: kind.rows for kind in problem.survey.kinds}
    of_kinds["control"] = np.nonzero(np.ones((len(selection.retained), 3)))
    pieces = [*(of_kinds[key] for key in _KINDS), np.nonzero(~problem.movable)]
    owner, component = map(np.concatenate, zip(*pieces, strict=True))
    rows = {"kind": np.repeat(np.arange(len(pieces)), [len(piece[0]) for piece in pieces])}
    rows |= {"owner": owner, "component": component, "photos": selection.photos, "anchors": selection.retained.point}
    return checksum({name: array.astype(np.int64) for name, array in rows.items()} | {"tie": selection.tie_points})


def _findings(noted: np.ndarray) -> Findings:
    return Findings.of(noted[:, 0], noted[:, 1:3], noted[:, 3], noted[:, 4], noted[:, 5])


def items(problem: Problem, read: Callable[[str], dict[str, np.ndarray]]) -> dict[str, Arrays]:
    values, weights, marks, survey = read("values"), read("weights"), read("marks"), problem.survey
    values["stations"] = Poses(values.pop("position"), values.pop("rotation")).packed()
    values["points"] = values.pop("anchors")

    numbers = {"alive": weights["alive"], "loss": weights["loss"][:1], "image factor": weights["factors"][-1:]}
    numbers |= {f"{key} factor": weights["factors"][[at]] for at, key in enumerate(_KINDS)}
    numbers |= {f"{key} width": weights["loss"][[1 + at]] for at, key in enumerate(("image", *_KINDS[:3]))}

    of_points = survey.own_point >= 0
    old_row = np.where(of_points, 3 * survey.own_point + survey.component, np.arange(len(survey)))
    old_row[~of_points] += 3 * len(problem.retained) - of_points.sum()
    new_row, use, findings = np.full(len(weights["used"]), -1), weights["used"][old_row], _findings(weights["noted"])
    new_row[old_row] = np.arange(len(survey))
    findings = findings.renumbered(new_row[findings.index])
    findings = findings.take((findings.index >= 0) & ~(findings.removed & (use[findings.index] != Use.REMOVED)))
    return {
        "values": values,
        "weights": numbers,
        "survey": {"row": np.arange(len(survey)), "use": use, **findings.arrays()},
        "marks": {"row": marks["row"], "use": marks["used"], **_findings(marks["noted"]).arrays()},
    }
