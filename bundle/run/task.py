"""What a run has had to change in the task that it was given, and the reasons for which it may."""

from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import numpy as np

from bundle.findings import Finding
from bundle.hypotheses.mends import Mend
from bundle.molnar.rounds import MOST_ROUNDS


class WayBack(Enum):
    """A reason for another pass, with how often it may be given and what is said when that is not enough."""

    TAIL = 6, "the noise of the measurements does not settle; give --critical"
    MODEL = 15, "the sigmas and the systematic errors do not settle; adjust with --blunders report"
    BLUNDERS = MOST_ROUNDS, "the tests for blunders do not end; check the matches"
    # The others need a new plan.
    START_VALUES = 1, "the start values cannot be repaired; delete them, so that they are found from the tie points"
    ALL_ANEW = 1, "no start values lead to a fit; check the matches and the camera"
    BENT_PHOTOS = 2, "some photos cannot be oriented from their neighbours; check their matches"
    LOOSE_PHOTOS = 6, "one photo after another is left undetermined; check the matches"
    MEND = 6, "one mend after another is needed; check the navigation data, or give --navigation none"
    KEEP_ALL = 1, "the block cannot be adjusted even with all its observations"
    OWN_SHAPE = 1, "not even the tie points alone give a fit; check the matches and the camera"
    LOST_WORKER = 9, "the cluster keeps losing workers; see their logs, and give them more memory"

    def __init__(self, most: int, refusal: str) -> None:
        self.most, self.refusal = most, refusal


OF_ONE_PLAN = (WayBack.TAIL, WayBack.MODEL, WayBack.BLUNDERS)


@dataclass(frozen=True)
class Task:
    """All of it that bears on the plan. Checkpoints keep it, as JSON."""

    restrained_cameras: tuple[int, ...] | None = None
    """Those whose focal lengths get a prior; None for all. Only a checkpoint of an earlier version has fewer."""
    left_out: dict[str, list[int]] = field(default_factory=dict)
    """The photos that have been set aside, by their reasons."""
    mends: tuple[Mend, ...] = ()
    """Those that change the unknowns."""
    keep_all: bool = False
    """Whether suspects are only reported, although elimination was asked for."""
    warnings: tuple[Finding, ...] = ()
    reoriented: tuple[int, ...] = ()
    """The photos that have been oriented again."""

    def leaving_out(self, photos: dict[str, np.ndarray]) -> "Task":
        """A photo keeps its first reason."""
        left_out = dict(self.left_out)
        for reason, own in photos.items():
            if new := sorted(set(own.tolist()).difference(*left_out.values())):
                left_out[reason] = [*left_out.get(reason, ()), *new]
        return replace(self, left_out=left_out)

    def saying(self, finding: Finding) -> "Task":
        return replace(self, warnings=(*self.warnings, finding))

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"mends": list(map(vars, self.mends)), "warnings": [one.shown() for one in self.warnings]}

    @staticmethod
    def of(stored: dict[str, Any], warnings: list[Finding]) -> "Task":
        restrained = stored.get("restrained_cameras", ())
        return Task(
            None if restrained is None else tuple(restrained),
            stored.get("left_out", {}),
            tuple(Mend(**mend) for mend in stored.get("mends", ())),
            stored.get("keep_all", False),
            tuple(warnings),
            tuple(stored.get("reoriented", ())),
        )
