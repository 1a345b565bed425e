"""Checkpoints of an adjustment.

Nothing in them depends on the plan: points and measurements go by their numbers in the block. So a version that orders
or cuts the block differently still resumes. The items are

    values, weights     the fields of `Values` and `Weights`
    points-0, ...       tie points in any order: `point`, `position` (in the local frame) and `status`
    marks               `row` and `used` of the measurements that were ever removed, and their `noted`, by row
"""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xxhash

from blocks.block import Block
from blocks.errors import InputError
from blocks.names import Names
from bundle.journal import Journal
from bundle.model.problem import Problem, Weights
from bundle.model.unknowns import Values
from bundle.options import Options
from bundle.quality.marks import INDEX
from storage import Store
from storage.checkpoints import Scratch
from storage.files import Arrays, checksum
from storage.store import Buckets

_NO_BEARING = ("memory", "scratch", "resume", "threads", "scheduler", "max_iterations")
_KEPT = ("history", "warnings", "stage", "rounds")
_POINTS_IN_AN_ITEM = 1 << 18  # a file for each partition would spend its time waiting for the disk
# By name, so that a field which a later version adds does not make every checkpoint one of other input.
_INPUT = {
    "photos": "names camera position strip time",
    "points": "names position",
    "control": "names position sigma check crs",
    "navigation": "photo position sigma_position attitude sigma_attitude convention crs lever_arm estimate_lever_arm "
    "boresight estimate_boresight shift drift",
}


def block_checksum(block: Block) -> str:
    digest = xxhash.xxh3_64()

    def add(value: Any) -> None:
        if isinstance(value, Names):
            if len(value):
                starts = np.frombuffer(value.arrow.buffers()[1], np.int32, len(value) + 1, 4 * value.arrow.offset)
                digest.update(np.diff(starts).data)
                digest.update(value.arrow.buffers()[2][starts[0] : starts[-1]])
        elif value is None or isinstance(value, str):
            digest.update(repr(value).encode())
        else:
            numbers = np.asarray(value, float)
            digest.update(checksum({"": np.where(np.isnan(numbers), np.inf, numbers)}).encode())  # NaNs have many forms

    for table, names in _INPUT.items():
        for name in names.split():
            add(getattr(getattr(block, table), name))
    add(np.round(block.photos.rotation, 8) + 0.0)  # the last digits of a sine depend on the processor
    for _, batch in block.observations.batches(1 << 19):
        for column in (batch.photo, batch.point, batch.xy, batch.sigma):
            add(column)
    for name, camera in block.cameras.items():
        given = [
            item for table in (camera.parameters, camera.sigmas) for pair in sorted(table.items()) for item in pair
        ]
        for value in (name, camera.model, camera.width, camera.height, camera.pixel_size, *camera.estimate, *given):
            add(value)
    for value in (block.sigma_image, block.crs, block.refraction):
        add(value)
    return digest.hexdigest()


def _chosen(options: Options) -> dict[str, str]:
    """The options that bear on the result and differ from their defaults, which a later version's new ones do not."""

    def text(value: Any) -> str:
        if isinstance(value, str | int | float | np.number):
            return value if isinstance(value, str) else repr(float(value))
        return "a function" if callable(value) else xxhash.xxh3_64_hexdigest(repr(list(map(str, value))).encode())

    values = {field.name: (getattr(options, field.name), field.default) for field in fields(options)}
    return {
        name: text(value)
        for name, (value, default) in values.items()
        if name not in _NO_BEARING and value is not None and (default is None or text(value) != text(default))
    }


def _export(store: Store, k: int) -> tuple[Arrays, Arrays]:
    """A partition's tie points and marks, in the block's numbers."""
    state, origin, tie = store.get(f"state-{k}"), store.get(f"origin-{k}"), store.get(f"rays-{k}")["anchor"] < 0
    marked, noted = np.flatnonzero(state["used"] != 1), state["noted"].copy()
    noted[:, INDEX] = origin["row"][noted[:, INDEX].astype(np.int64)]
    return (
        {"point": origin["point"][tie], "position": state["points"][tie], "status": state["status"][tie]},
        {"row": origin["row"][marked].astype(np.int64), "used": state["used"][marked], "noted": noted},
    )


def _import(store: Store, k: int, points: Arrays, marks: Arrays) -> None:
    before, origin, tie = store.get(f"state-{k}"), store.get(f"origin-{k}"), store.get(f"rays-{k}")["anchor"] < 0
    state = {**before, "points": before["points"].copy(), "status": before["status"].copy()}
    if points:
        at = _places(points["point"], origin["point"][tie])
        state["points"][tie], state["status"][tie] = points["position"][at], points["status"][at]
    state["used"], state["noted"] = np.ones_like(before["used"]), marks["noted"].copy()
    state["used"][_places(origin["row"], marks["row"])] = marks["used"]
    state["noted"][:, INDEX] = _places(origin["row"], marks["noted"][:, INDEX].astype(np.int64))
    store.put(f"state-{k}", state)
    store.drop(f"jacobian-{k}")


def _places(among: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    if len(wanted) == 0:
        return np.zeros(0, np.int64)
    order = np.argsort(among)
    return order[np.searchsorted(among, wanted, sorter=order)]


def _joined(pieces: list[Arrays]) -> Arrays:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


class Checkpoints:
    def __init__(self, scratch: Scratch, block: Block, options: Options, journal: Journal) -> None:
        self.scratch, self.journal = scratch, journal
        self.fingerprint = _chosen(options) | {"input": block_checksum(block)}
        others = scratch.inherit(self.fingerprint, options.resume)
        if options.resume and scratch.last() is None:
            if others:
                nearest = min(map(self._differences, others), key=lambda names: ("input" in names, len(names)))
                raise InputError(
                    f"the checkpoint in {scratch.folder.parent} was made with other {' and '.join(nearest)}. Resume "
                    "with the same input and options, or run again without resuming"
                )
            journal.warn("There was no checkpoint to resume from, so the run began at the start.")

    def _differences(self, other: dict[str, str]) -> list[str]:
        return sorted({name for name, _ in other.items() ^ self.fingerprint.items()})

    @staticmethod
    def _meaning(problem: Problem) -> str:
        """What the rows of the values and weights stand for, and which points are tie points."""
        selection, survey = problem.unknowns.selection, problem.survey
        rows = {"kind": survey.kind, "owner": survey.owner, "component": survey.component}
        rows |= {"photos": selection.photos, "anchors": selection.anchors.point}
        return checksum({name: array.astype(np.int64) for name, array in rows.items()} | {"tie": selection.tie_points})

    def save(self, problem: Problem) -> None:
        with self.journal.phase("checkpoints"):
            system, tracks = problem.system, np.cumsum([share.tracks for share in problem.shares])
            groups = np.split(np.arange(len(tracks)), np.flatnonzero(np.diff(tracks // _POINTS_IN_AN_ITEM)) + 1)
            marks: list[Arrays] = []
            for number, group in enumerate(groups):
                answers: dict[int, tuple[Arrays, Arrays]] = {}
                system.executor.run(_export, group.tolist(), lambda k: (), answers.__setitem__)
                self.scratch.write_item(f"points-{number}", _joined([answers[k][0] for k in group]))
                marks += [answers[k][1] for k in group]
            self.scratch.write_item("marks", _joined(marks))
            self.scratch.write_item("values", problem.values.arrays())
            self.scratch.write_item("weights", asdict(problem.weights))
            state = {name: getattr(self.journal, name) for name in _KEPT}
            state |= {"factorizations": system.factorizations, "items": len(groups), "meaning": self._meaning(problem)}
            self.scratch.commit(self.fingerprint, state | {"origin": _origin(problem)})

    def restore(self, problem: Problem) -> None:
        """Go back to the last checkpoint, if there is one."""
        if (last := self.scratch.last()) is None:
            return
        state = last["state"]
        if state["meaning"] != self._meaning(problem) or not np.allclose(state["origin"], _origin(problem), 1e-12):
            raise InputError(
                f"the checkpoint in {self.scratch.folder.parent} was made by a version that chose other unknowns for "
                "this block. Resume with that version, or run again without resuming"
            )
        problem.values = Values(**self.scratch.read_item("values"))
        problem.weights = Weights(**self.scratch.read_item("weights"))
        self._restore_partitions(problem, state["items"])
        for name in _KEPT:
            setattr(self.journal, name, state[name])
        problem.system.factorizations = state["factorizations"]

    def _restore_partitions(self, problem: Problem, items: int) -> None:
        store, marks = problem.system.executor.store, self.scratch.read_item("marks")
        owner, points = np.zeros(len(problem.unknowns.block.points), np.int32), Buckets(store, "resumed")
        for k in range(len(problem.shares)):
            owner[store.get(f"origin-{k}")["point"]] = k
        for number in range(items):
            item = self.scratch.read_item(f"points-{number}")
            points.scatter(number, owner[item["point"]], item)

        def arguments(k: int) -> tuple:
            rows = store.get(f"origin-{k}")["row"]
            own, noted = np.isin(marks["row"], rows), np.isin(marks["noted"][:, INDEX].astype(np.int64), rows)
            return points.get(k, remove=True), {
                "row": marks["row"][own],
                "used": marks["used"][own],
                "noted": marks["noted"][noted],
            }

        problem.system.each(_import, arguments)


def _origin(problem: Problem) -> list[float]:
    """Of the local frame, in the block's system."""
    return problem.frame.from_local(np.zeros((1, 3)))[0].tolist()
