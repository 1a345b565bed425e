"""The error for a block, or a linear problem, that cannot be adjusted."""

from collections.abc import Iterable


class AdjustmentError(RuntimeError):
    """The observations do not determine the unknowns. `unknowns` names those concerned, where they are known."""

    def __init__(self, message: str, unknowns: Iterable[str] = ()) -> None:
        self.unknowns = tuple(unknowns)
        super().__init__(message, self.unknowns)

    def __str__(self) -> str:
        return str(self.args[0])


class MirrorImage(AdjustmentError):
    """The photos fit what should place them only as its mirror image."""


def refusal(sentence: str) -> AdjustmentError:
    """A finding's text as the error that stops the run."""
    return AdjustmentError(sentence[0].lower() + sentence[1:].rstrip("."))
