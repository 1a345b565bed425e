"""A snapshot of a fit, as items of named arrays. Checkpoints hold one, and so a new plan can go on from the last.

Nothing in it depends on the plan: points and measurements go by their numbers in the block, and the kinds of unknowns
and of observations by their keys. So a version that orders or cuts the block differently, or knows more kinds, still
takes it up. The items are

    values              `Values`
    weights             `alive`, `loss`, and for "image" and each kind's key its `factor` and the `width` of the loss;
                        `noise` has the tail's degrees of freedom, and then the classes' factors; `sigma0` has the
                        noise's allowance and unit; and `warps`, `survey` and `breaks` are the `Corrections`
    survey              `row` and `use` of the survey's rows that were ever removed, and its `Findings`
    marks               the same for the measurements
    points-0, ...       tie points in any order: `point`, `position` (in the local frame), `status` and `form`
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from functools import partial
from operator import attrgetter

import numpy as np

from bundle.model.marks import Findings, Marks, Use
from bundle.model.problem import Problem
from bundle.model.rays.collinearity import NEAR
from bundle.model.rays.subblock import Origin, Subblock, on_subblock
from bundle.model.unknowns.kind import Values
from bundle.model.weights import ByGroup, Corrections, Noise, Weights
from bundle.numerics.indices import are_in, in_groups, places_in
from storage.files import Arrays, checksum
from storage.store import Buckets, joined

WHOLE = ("values", "weights", "survey", "marks")
"""The items other than those of the tie points."""
_POINTS_IN_AN_ITEM = 1 << 18  # a file for each partition would spend its time waiting for the disk


def take(problem: Problem, write: Callable[[str, Arrays], None]) -> int:
    """Returns the number of items that the tie points fill."""
    groups, marks = in_groups([share.tracks for share in problem.shares], _POINTS_IN_AN_ITEM), list[Arrays]()
    for number, group in enumerate(groups):
        answers: dict[int, tuple[Arrays, Arrays]] = {}
        problem.system.executor.run(partial(on_subblock, _export), group, lambda k: (), answers.__setitem__)
        write(f"points-{number}", joined([answers[k][0] for k in group]))
        marks += [answers[k][1] for k in group]
    write("marks", joined(marks))
    write("survey", _stored(problem.weights.marks, np.arange(len(problem.survey))))
    write("values", problem.values.arrays)
    write("weights", _weights_item(problem))
    return len(groups)


def put_back(problem: Problem, whole: Mapping[str, Arrays], points: Iterator[Arrays]) -> None:
    """Give a problem of the same `meaning` those values, weights and marks, and linearise it."""
    executor = problem.system.executor

    def origin(k: int) -> Origin:
        return executor.call(partial(on_subblock, attrgetter("origin")), k, ())

    home, sorted_out = np.zeros(len(problem.block.points), np.int32), Buckets(executor.store, "resumed")
    for k in range(len(problem.shares)):
        home[origin(k).point] = k
    for number, item in enumerate(points):
        sorted_out.scatter(number, home[item["point"]], item)
    problem.each(_import, lambda k: (sorted_out.get(k, remove=True), _marks(whole["marks"], origin(k).row)))
    weights = _weights(problem, whole["weights"], _marks(whole["survey"], np.arange(len(problem.survey))))
    problem.evaluate(weights, Values({**problem.values.arrays, **whole["values"]}))


def _stored(marks: Marks, row: np.ndarray) -> Arrays:
    """`row` has each observation's number in the block."""
    marked = np.flatnonzero(marks.use != Use.IN_USE)
    findings = marks.findings.renumbered(row[marks.findings.index])
    return {"row": row[marked].astype(np.int64), "use": marks.use[marked], **findings.arrays()}


def _findings(stored: Arrays) -> Findings:
    return Findings(**{item.name: stored[item.name] for item in fields(Findings)})


def _marks(stored: Arrays, row: np.ndarray) -> Marks:
    """Those of the observations with these numbers."""
    use, own, findings = Marks.blank(len(row)).use, are_in(row, stored["row"]), _findings(stored)
    use[places_in(row, stored["row"][own])] = stored["use"][own]
    findings = findings.take(are_in(row, findings.index))
    return Marks(use, findings.renumbered(places_in(row, findings.index)))


def _export(subblock: Subblock) -> tuple[Arrays, Arrays]:
    state, tie = subblock.state, subblock.is_tie_point
    points = {"point": subblock.origin.point[tie], "position": state.points[tie], "status": state.status[tie]}
    points["form"] = state.form[tie]
    return points, _stored(subblock.marks, subblock.origin.row)


def _import(subblock: Subblock, points: Arrays, marks: Marks) -> None:
    state, tie = subblock.state.copy(), subblock.is_tie_point
    if points:
        at = places_in(points["point"], subblock.origin.point[tie])
        state.points[tie], state.status[tie] = points["position"][at], points["status"][at]
        state.form[tie] = points["form"][at] if "form" in points else NEAR  # older checkpoints have no far points
    subblock.put_marks(marks, state)
    subblock.forget_jacobian()


def meaning(problem: Problem) -> str:
    """A checksum of what the rows of the values and of the survey stand for, and of which points are tie points."""
    selection = problem.selection
    rows = {kind.key: np.stack(kind.rows) for kind, _ in problem.survey}
    rows |= {"photos": selection.photos, "stations": selection.station, "retained": selection.retained.point}
    return checksum({name: array.astype(np.int64) for name, array in rows.items()} | {"tie": selection.tie_points})


def _weights_item(problem: Problem) -> Arrays:
    weights, keys = problem.weights, ["image", *(kind.key for kind in problem.survey.kinds)]
    item = {"alive": weights.alive, "loss": np.array([weights.loss])}
    item["noise"] = np.array([weights.noise.degrees, *weights.noise.factors])
    item |= vars(weights.corrections) | {"sigma0": np.array([weights.noise.allowance, weights.noise.unit])}
    for name, numbers in (("factor", weights.factors), ("width", weights.widths)):
        item |= {
            f"{key} {name}": np.array([one]) for key, one in zip(keys, [numbers.image, *numbers.survey], strict=True)
        }
    return item


def _weights(problem: Problem, item: Arrays, marks: Marks) -> Weights:
    def by_group(name: str) -> ByGroup:
        of_kinds = [item.get(f"{kind.key} {name}", np.ones(1))[0] for kind in problem.survey.kinds]
        return ByGroup(float(item[f"image {name}"][0]), np.array(of_kinds))

    degrees, *factors = item.get("noise", [np.inf])
    noise = Noise(np.array(factors), float(degrees), *map(float, item.get("sigma0", ())))
    corrections = Corrections(**{own.name: item[own.name] for own in fields(Corrections) if own.name in item})
    return Weights(
        marks, item["alive"], by_group("factor"), int(item["loss"][0]), by_group("width"), noise, corrections
    )
