"""Checkpoints of an adjustment. The plan is not in them: the same block and options give the same plan again."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xxhash

from blocks.block import Block
from blocks.errors import InputError
from blocks.names import Names
from bundle.journal import Journal
from bundle.model import subblock
from bundle.model.problem import Problem, Weights
from bundle.model.unknowns import Values
from bundle.options import Options
from storage.checkpoints import Scratch
from storage.files import checksum

_NO_BEARING = ("memory", "scratch", "resume", "threads", "scheduler", "ordering")  # the plan stands for the ordering
_KEPT = ("history", "warnings", "stage", "rounds")


def block_checksum(block: Block) -> str:
    digest = xxhash.xxh3_64()

    def add(value: Any) -> None:
        if isinstance(value, Names) and len(value):
            starts = np.frombuffer(value.arrow.buffers()[1], np.int32, len(value) + 1, 4 * value.arrow.offset)
            digest.update(np.diff(starts).data)
            digest.update(value.arrow.buffers()[2][starts[0] : starts[-1]])
        else:
            digest.update((checksum({"": np.asarray(value)}) if hasattr(value, "shape") else repr(value)).encode())

    for table in (block.photos, block.points, block.control, block.navigation):
        for field in fields(table):
            add(getattr(table, field.name))
    for _, batch in block.observations.batches():
        for column in (batch.photo, batch.point, batch.xy, batch.sigma):
            add(column)
    add([dict(block.cameras), block.sigma_image, block.crs, block.refraction])
    return digest.hexdigest()


class Checkpoints:
    def __init__(self, scratch: Scratch, block: Block, options: Options, journal: Journal) -> None:
        self.scratch, self.journal = scratch, journal
        self.fingerprint = {
            field.name: repr(getattr(options, field.name)) for field in fields(options) if field.name not in _NO_BEARING
        }
        self.fingerprint |= {"critical": repr(float(options.critical)), "input": block_checksum(block)}
        others = scratch.inherit(self.fingerprint, options.resume)
        if options.resume and scratch.last() is None:
            if others:
                self._refuse_other(
                    max(others, key=lambda other: len(other.items() & self.fingerprint.items())), self.fingerprint
                )
            journal.warn("There was no checkpoint to resume from, so the run began at the start.")

    def _refuse_other(self, found: dict[str, str], wanted: dict[str, str]) -> None:
        if other := [name for name in wanted if found.get(name) != wanted[name]]:
            raise InputError(
                f"the checkpoint in {self.scratch.folder.parent} was made with other {' and '.join(other)}. Resume with the "
                "same input and options, or run again without resuming"
            )

    def _of_plan(self, problem: Problem) -> dict[str, str]:
        plan, ends = problem.columns.plan, [part.fronts.stop for part in problem.system.tree.partitions]
        return {"ordering": checksum({"order": plan.order, "first": plan.first, "partitions": np.array(ends)})}

    def save(self, problem: Problem) -> None:
        with self.journal.phase("checkpoints"):
            system = problem.system
            system.executor.run(
                subblock.fetch,
                range(len(system.tree)),
                lambda k: ("state",),
                lambda k, state: self.scratch.write_item(f"state-{k}", state),
            )
            self.scratch.write_item("values", problem.values.arrays())
            self.scratch.write_item("weights", asdict(problem.weights))
            state = {name: getattr(self.journal, name) for name in _KEPT} | {"factorizations": system.factorizations}
            self.scratch.commit(self.fingerprint | self._of_plan(problem), state)

    def restore(self, problem: Problem) -> bool:
        """Go back to the last checkpoint, if there is one."""
        if (last := self.scratch.last()) is None:
            return False
        self._refuse_other(last["fingerprint"], self._of_plan(problem))
        problem.values, problem.weights = (
            Values(**self.scratch.read_item("values")),
            Weights(**self.scratch.read_item("weights")),
        )
        problem.system.each(subblock.restore, lambda k: (self.scratch.read_item(f"state-{k}"),))
        for name in _KEPT:
            setattr(self.journal, name, last["state"][name])
        problem.system.factorizations = last["state"]["factorizations"]
        return True
