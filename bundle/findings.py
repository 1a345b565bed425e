"""What a run has found. The verdict, the console, summary.json and the report all come from one list of these."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any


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

    # The stochastic model
    MEND = "mend"
    UNMENDED = "unmended"
    EFFECT = "effect"
    RIVALS = "rivals"
    SIGMAS = "sigmas"
    MISFIT = "misfit"
    FOCAL_LENGTH = "focal-length"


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


def gravest_first(findings: Iterable[Finding]) -> list[Finding]:
    """Each once, and otherwise in their order."""
    return sorted(dict.fromkeys(findings), key=lambda finding: list(Severity).index(finding.severity))
