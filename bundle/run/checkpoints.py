"""Checkpoints of an adjustment. One of format 2 is a snapshot of the fit, and the `Progress` of the run.

`checkpoints_1` turns those of format 1 into these.
"""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from bundle.execution.journal import Journal
from bundle.findings import Code, Finding, Severity
from bundle.model.problem import Problem
from bundle.run import checkpoints_1, snapshots
from bundle.run.fingerprint import fingerprint
from bundle.run.options import Options
from bundle.run.task import Task
from storage.checkpoints import Scratch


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


def _origin(problem: Problem) -> list[float]:
    """Of the local frame, in the block's system."""
    return problem.frame.from_local(np.zeros((1, 3)))[0].tolist()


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
            items = snapshots.take(problem, self.scratch.write_item)
            about = {"items": items, "meaning": snapshots.meaning(problem), "origin": _origin(problem)}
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
        meaning = checkpoints_1.meaning(problem) if is_old else snapshots.meaning(problem)
        if state["meaning"] != meaning or not np.allclose(state["origin"], _origin(problem), 1e-12):
            raise InputError(
                f"the checkpoint in {self.scratch.folder.parent} was made by a version that chose other unknowns for "
                "this block. Resume with that version, or run again without resuming"
            )
        whole = checkpoints_1.items(problem, read) if is_old else {name: read(name) for name in snapshots.WHOLE}
        snapshots.put_back(problem, whole, (read(f"points-{number}") for number in range(state["items"])))
