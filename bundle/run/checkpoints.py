"""Checkpoints of an adjustment.

Nothing in them depends on the plan: points and measurements go by their numbers in the block, and the kinds of unknowns
and of observations by their keys. So a version that orders or cuts the block differently, or knows more kinds, still
resumes. The items of format 2 are

    values              `Values`
    weights             `alive`, `loss`, and for "image" and each kind's key its `factor` and the `width` of the loss;
                        `noise` has the tail's degrees of freedom, and then the classes' factors; `sigma0` has the
                        noise's allowance and unit; and `warps`, `survey` and `breaks` are the `Corrections`
    survey              `row` and `use` of the survey's rows that were ever removed, and its `Findings`
    marks               the same for the measurements
    points-0, ...       tie points in any order: `point`, `position` (in the local frame), `status` and `form`

`checkpoints_1` turns those of format 1 into these.
"""

from dataclasses import dataclass, field, fields
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from bundle.execution.journal import Journal
from bundle.findings import Code, Finding, Severity
from bundle.model.marks import Findings, Marks, Use
from bundle.model.problem import Problem
from bundle.model.rays.collinearity import NEAR
from bundle.model.rays.subblock import Origin, Subblock, on_subblock
from bundle.model.unknowns.kind import Values
from bundle.model.weights import ByGroup, Corrections, Noise, Weights
from bundle.numerics.indices import are_in, in_groups, places_in
from bundle.run import checkpoints_1
from bundle.run.fingerprint import fingerprint
from bundle.run.options import Options
from bundle.run.task import Task
from storage.checkpoints import Scratch
from storage.files import Arrays, checksum
from storage.store import Buckets, joined

_POINTS_IN_AN_ITEM = 1 << 18  # a file for each partition would spend its time waiting for the disk


@dataclass(frozen=True)
class Progress:
    """How far the run had come, as JSON holds it."""

    stage: str
    rounds: int
    history: list[dict[str, Any]]
    first_iteration: int
    factorizations: int
    amendments: dict[str, Any]
    """The `Task`."""
    ways_back: dict[str, int] = field(default_factory=dict)
    minimiser: list | None = None
    annealing: dict[str, float] | None = None
    gravities: dict[str, str] = field(default_factory=dict)
    """Earlier versions stored the task's findings as bare sentences, and here how grave each is."""
    likeliest: dict[str, int] = field(default_factory=dict)

    @property
    def task(self) -> Task:
        severities = {"Note": Severity.NOTE, "Doubt": Severity.DOUBT, "Failure": Severity.FAILURE}
        findings = [
            Finding(Code.RESUMED, severities.get(self.gravities.get(one, ""), Severity.WARNING), one)
            if isinstance(one, str)
            else Finding.of_shown(one)
            for one in self.amendments.get("warnings", ())
        ]
        return Task.of(self.amendments, findings)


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


def _meaning(problem: Problem) -> str:
    """A checksum of what the rows of the values and of the survey stand for, and of which points are tie points."""
    selection = problem.selection
    rows = {kind.key: np.stack(kind.rows) for kind, _ in problem.survey}
    rows |= {"photos": selection.photos, "stations": selection.station, "retained": selection.retained.point}
    return checksum({name: array.astype(np.int64) for name, array in rows.items()} | {"tie": selection.tie_points})


def _origin(problem: Problem) -> list[float]:
    """Of the local frame, in the block's system."""
    return problem.frame.from_local(np.zeros((1, 3)))[0].tolist()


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


class Checkpoints:
    def __init__(self, scratch: Scratch, block: Block, options: Options, journal: Journal) -> None:
        self.scratch, self.journal = scratch, journal
        self.fingerprint = fingerprint(block, options)
        others = scratch.inherit(self.fingerprint, options.resume)
        if options.resume and scratch.last() is None:
            if others:
                nearest = min(map(self._differences, others), key=lambda names: ("input" in names, len(names)))
                raise InputError(
                    f"the checkpoint in {scratch.folder.parent} was made with other {' and '.join(nearest)}. Resume "
                    "with the same input and options, or run again without resuming"
                )
            journal.say(
                Finding(
                    Code.NO_CHECKPOINT,
                    Severity.WARNING,
                    "There was no checkpoint to resume from, so the run began at the start.",
                )
            )

    def _differences(self, other: dict[str, str]) -> list[str]:
        return sorted({name for name, _ in other.items() ^ self.fingerprint.items()})

    def save(self, problem: Problem, progress: Progress) -> None:
        with self.journal.phase("checkpoints"):
            groups = in_groups([share.tracks for share in problem.shares], _POINTS_IN_AN_ITEM)
            marks: list[Arrays] = []
            for number, group in enumerate(groups):
                answers: dict[int, tuple[Arrays, Arrays]] = {}
                problem.system.executor.run(partial(on_subblock, _export), group, lambda k: (), answers.__setitem__)
                self.scratch.write_item(f"points-{number}", joined([answers[k][0] for k in group]))
                marks += [answers[k][1] for k in group]
            self.scratch.write_item("marks", joined(marks))
            self.scratch.write_item("survey", _stored(problem.weights.marks, np.arange(len(problem.survey))))
            self.scratch.write_item("values", problem.values.arrays)
            self.scratch.write_item("weights", _weights_item(problem))
            about = {"items": len(groups), "meaning": _meaning(problem), "origin": _origin(problem)}
            self.scratch.commit(self.fingerprint, vars(progress) | about)

    def last(self) -> Progress | None:
        if (record := self.scratch.last()) is None:
            return None
        state = checkpoints_1.state(record["state"]) if record["format"] == 1 else record["state"]
        return Progress(**{item.name: state[item.name] for item in fields(Progress) if item.name in state})

    def restore(self, problem: Problem) -> None:
        """Give a problem the values, weights and marks of the last checkpoint."""
        record, read = self.scratch.last(), self.scratch.read_item
        assert record is not None
        state, is_old = record["state"], record["format"] == 1
        meaning = checkpoints_1.meaning(problem) if is_old else _meaning(problem)
        if state["meaning"] != meaning or not np.allclose(state["origin"], _origin(problem), 1e-12):
            raise InputError(
                f"the checkpoint in {self.scratch.folder.parent} was made by a version that chose other unknowns for "
                "this block. Resume with that version, or run again without resuming"
            )
        names = ("values", "weights", "survey", "marks")
        items = checkpoints_1.items(problem, read) if is_old else {name: read(name) for name in names}
        weights = _weights(problem, items["weights"], _marks(items["survey"], np.arange(len(problem.survey))))
        self._restore_subblocks(problem, state["items"], items["marks"])
        problem.evaluate(weights, Values({**problem.values.arrays, **items["values"]}))

    def _restore_subblocks(self, problem: Problem, items: int, marks: Arrays) -> None:
        executor = problem.system.executor

        def origin(k: int) -> Origin:
            return executor.call(partial(on_subblock, attrgetter("origin")), k, ())

        home, points = np.zeros(len(problem.block.points), np.int32), Buckets(executor.store, "resumed")
        for k in range(len(problem.shares)):
            home[origin(k).point] = k
        for number in range(items):
            item = self.scratch.read_item(f"points-{number}")
            points.scatter(number, home[item["point"]], item)
        problem.each(_import, lambda k: (points.get(k, remove=True), _marks(marks, origin(k).row)))
