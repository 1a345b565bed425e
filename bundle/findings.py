"""What a run has found. The verdict, the console, summary.json and the report all come from one list of these."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from itertools import islice
from typing import Any, Protocol

MOST_SUBJECTS = 100
"""A finding names no more than the first so many. The tables have them all."""


class Severity(StrEnum):
    """The gravest first."""

    FAILURE = "failure"
    """The result is not to be used."""
    DOUBT = "doubt"
    """The standard deviations may not cover it."""
    WARNING = "warning"
    """It asks for a look or an action."""
    NOTE = "note"
    """It says what was assumed or found, and asks for nothing."""


class Code(StrEnum):
    """What a finding is about. Programs may rely on these values, and not on the wording."""

    # The input
    INPUT = "input"
    CAMERA_UNITS = "camera-units"
    OUTSIDE_FRAME = "outside-frame"
    STRIPS = "strips"
    PLACEHOLDERS = "placeholders"
    MARKS = "marks"
    TABLES = "tables"
    CAMERAS = "cameras"
    FIDUCIALS = "fiducials"
    SITE_CALIBRATION = "site-calibration"

    # Start values
    START_VALUES = "start-values"
    WRONG_START_VALUES = "wrong-start-values"
    NO_START_VALUES = "no-start-values"
    AMBIGUOUS_START = "ambiguous-start"
    MIRRORED = "mirrored"

    # What takes part
    SET_ASIDE = "set-aside"
    PHOTOS_LOST = "photos-lost"
    FEW_POINTS = "few-points"
    FAR_POINTS = "far-points"
    WEAK_POINTS = "weak-points"
    PARTS = "parts"
    NO_REDUNDANCY = "no-redundancy"

    # The datum
    DATUM = "datum"
    WEAK_DATUM = "weak-datum"
    ARBITRARY_FRAME = "arbitrary-frame"
    CHECK_POINTS = "check-points"
    ACCURACY = "accuracy"

    # Rigs
    RIG_OFFSET = "rig-offset"
    RIG_STATION = "rig-station"
    RIG_NAVIGATION = "rig-navigation"
    UNDECLARED_RIG = "undeclared-rig"

    # Blunders
    BLUNDERS_REMOVED = "blunders-removed"
    BLUNDERS_KEPT = "blunders-kept"
    MANY_BLUNDERS = "many-blunders"
    MISMATCHES = "mismatches"
    NOTHING_REMOVED = "nothing-removed"
    ROUNDS_EXHAUSTED = "rounds-exhausted"
    NOT_TESTED = "not-tested"

    # The stochastic model
    MEND = "mend"
    UNMENDED = "unmended"
    EFFECT = "effect"
    RIVALS = "rivals"
    SIGMAS = "sigmas"
    MISFIT = "misfit"
    FOCAL_LENGTH = "focal-length"
    CORRELATIONS = "correlations"

    # The iteration
    NO_CONVERGENCE = "no-convergence"
    FLAT_VALLEY = "flat-valley"
    DIGITS_LOST = "digits-lost"

    # The run and its machines
    NO_STATISTICS = "no-statistics"
    NO_CHECKPOINT = "no-checkpoint"
    RESUMED = "resumed"
    MEMORY = "memory"
    WORKER_LOST = "worker-lost"

    # Marking control
    PREDICTION = "prediction"
    UNSEEN_POINTS = "unseen-points"
    NO_CROPS = "no-crops"


@dataclass(frozen=True)
class Finding:
    code: Code
    severity: Severity
    statement: str
    """What was found, in whole sentences."""
    remedy: str = ""
    """What the user can do about it, in whole sentences."""
    subjects: tuple[str, ...] = ()
    """The names of the photos, points or cameras concerned."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "subjects", tuple(map(str, self.subjects[:MOST_SUBJECTS])))

    @property
    def text(self) -> str:
        return f"{self.statement} {self.remedy}".rstrip()

    def shown(self) -> dict[str, Any]:
        """As summary.json and checkpoints hold it."""
        kind = {"code": self.code.value, "severity": self.severity.value}
        return kind | {"text": self.text, "subjects": list(self.subjects), "remedy": self.remedy}

    @staticmethod
    def of_shown(shown: dict[str, Any]) -> "Finding":
        statement, remedy = shown["text"].removesuffix(shown["remedy"]).rstrip(), shown["remedy"]
        return Finding(Code(shown["code"]), Severity(shown["severity"]), statement, remedy, tuple(shown["subjects"]))


class _Names(Protocol):
    def __getitem__(self, place: int, /) -> str: ...


def subjects_at(names: _Names, places: Iterable[int]) -> tuple[str, ...]:
    """The names at these places. Of millions, only those that a finding keeps are looked up."""
    return tuple(names[place] for place in islice(places, MOST_SUBJECTS))


def has(findings: Iterable[Finding], code: Code) -> bool:
    return any(finding.code is code for finding in findings)


_FIRST_WARNINGS = (Code.ACCURACY, Code.BLUNDERS_REMOVED, Code.MARKS, Code.CHECK_POINTS, Code.MEND)
"""What is wrong with the survey matters to the job, and most other warnings only to the run."""


def _rank(finding: Finding) -> tuple[int, int]:
    """Doubts and failures keep their order, in which a cause comes before what follows from it."""
    is_first = finding.severity is Severity.WARNING and finding.code in _FIRST_WARNINGS
    place = _FIRST_WARNINGS.index(finding.code) if is_first else len(_FIRST_WARNINGS)
    return list(Severity).index(finding.severity), place


def gravest_first(findings: Iterable[Finding]) -> list[Finding]:
    """No text twice, and otherwise in their order."""
    once: dict[str, Finding] = {}
    for finding in sorted(findings, key=_rank):
        once.setdefault(finding.text, finding)
    return list(once.values())


def warnings_of(findings: Iterable[Finding]) -> list[str]:
    """The texts of all but the notes, the gravest first."""
    return [finding.text for finding in gravest_first(findings) if finding.severity is not Severity.NOTE]


def notes_of(findings: Iterable[Finding]) -> list[str]:
    return [finding.text for finding in gravest_first(findings) if finding.severity is Severity.NOTE]


_VERDICTS = {Severity.FAILURE: "failed", Severity.DOUBT: "doubtful"}


def grounds_of(findings: Iterable[Finding]) -> list[Finding]:
    """Those on which the verdict rests: the failures, or else the doubts."""
    grave = [finding for finding in gravest_first(findings) if finding.severity in _VERDICTS]
    return [finding for finding in grave if finding.severity is grave[0].severity]


def verdict_of(findings: Iterable[Finding]) -> tuple[str, list[str]]:
    """The verdict, and its reasons."""
    grounds = grounds_of(findings)
    return _VERDICTS[grounds[0].severity] if grounds else "sound", [finding.text for finding in grounds]
