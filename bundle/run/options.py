"""How an adjustment is run."""

import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from difflib import get_close_matches
from os import PathLike
from typing import Any

from blocks.errors import InputError

SOLVERS = ("householder", "givens", "gram-schmidt", "cholesky", "cholmod")
ORDERINGS = ("auto", "strip", "subblock", "dissection", "minimum-degree", "rcm", "natural")
BLUNDERS = ("eliminate", "report")
CRITICAL = 4.0
MENDS = ("auto", "none")
UNITS = ("m", "cm", "mm", "ft", "in")
LOSSES = ("squares", "huber", "cauchy")


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `adjust`."""

    solver: str = "householder"
    ordering: Any = "auto"
    """A name, the photos' names in an order of your own, or a function from the networkx photo graph to such a list."""
    subblock_size: int = 32
    blunders: str = "eliminate"
    critical: float | None = None
    """Without it the noise is learned from the block, and the limit is `CRITICAL` where that is Gaussian."""
    loss: str = "squares"
    """A robust loss takes the place of elimination: far observations lose weight, and none is removed."""
    reweight: bool = False
    """Scale each group's sigmas by its variance component."""
    statistics: bool = True
    datum_points: Sequence[str] | None = None
    """In a free network, the points that the inner constraints run over. The default is all."""
    max_iterations: int = 100
    """In each run to convergence."""
    memory: str | float | None = None
    scratch: str | PathLike[str] | None = None
    resume: bool = False
    threads: int | None = None
    scheduler: str | None = None
    mend: str | None = None
    """The default is "auto", but "none" where blunders are only reported."""
    title: str | None = None
    """Of the report."""
    accuracy: Any = None
    """The RMSE in plan and in height that the job must meet: two numbers, or "H,V"."""
    unit: str | None = None
    """What to call the unit of lengths in a block without a coordinate system."""

    def __post_init__(self) -> None:
        if self.accuracy is not None:
            object.__setattr__(self, "accuracy", accuracy_class(self.accuracy))
        if self.title is not None and not (isinstance(self.title, str) and _is_unicode(self.title)):
            raise InputError(f"title is {self.title!r}; give a text, in UTF-8")
        choose("solver", self.solver, SOLVERS)
        choose("blunders", self.blunders, BLUNDERS)
        choose("loss", self.loss, LOSSES)
        if self.unit is not None:
            choose("unit", self.unit, UNITS)
        if self.mend is not None:
            choose("mend", self.mend, MENDS)
        if self.mend == "auto" and not self.statistics:
            raise InputError('mends need statistics; with statistics=False give mend="none"')
        if isinstance(self.ordering, str) or not (callable(self.ordering) or isinstance(self.ordering, Iterable)):
            choose("ordering", self.ordering, ORDERINGS)
        if not (isinstance(self.limit, int | float) and 0 < self.limit < float("inf")):
            raise InputError(f"critical is {self.critical!r}; give a number above 0, such as 4")
        for name in ("subblock_size", "max_iterations", "threads"):
            value = getattr(self, name)
            if not ((name == "threads" and value is None) or (hasattr(value, "__index__") and value >= 1)):
                raise InputError(f"{name} is {value!r}; give a whole number from 1 up")
        if not self.statistics and (self.eliminates or self.reweight):
            raise InputError(
                'elimination and reweighting need statistics; with statistics=False give blunders="report"'
            )
        if self.resume and self.scratch is None:
            raise InputError("resume needs the scratch folder of the run that stopped; give scratch")
        try:
            _ = self.cap
            if self.solver == "cholmod":
                from bundle.factor.cholmod import require

                require()
        except ValueError as error:
            raise InputError(str(error)) from error

    @property
    def eliminates(self) -> bool:
        return self.blunders == "eliminate" and self.loss == "squares"

    @property
    def limit(self) -> float:
        """The critical value."""
        return CRITICAL if self.critical is None else self.critical

    @property
    def learns_the_noise(self) -> bool:
        return self.eliminates and self.critical is None

    @property
    def keeps_the_model(self) -> bool:
        """Whether even assumed sigmas and free focal lengths stay as they are stated."""
        return self.blunders == "report"

    @property
    def mends(self) -> bool:
        return not self.keeps_the_model if self.mend is None else self.mend == "auto"

    @property
    def cap(self) -> int | None:
        from storage import parse_size

        return None if self.memory is None else parse_size(self.memory)

    def shown(self) -> dict[str, Any]:
        """As summary.json has them."""
        return {item.name: _shown(getattr(self, item.name)) for item in fields(self)}

    def command(self, unsaid: Sequence[str], of_the_input: Sequence[str] = ()) -> str | None:
        """The command line with these options, but for some; None if only Python can give them."""
        if not self.statistics or not isinstance(self.ordering, str):
            return None
        words, shown = ["aerobundle", "adjust", *(of_the_input or ["BLOCK"]), "-o", "OUT"], self.shown()
        for item in fields(self):
            value, flag = shown[item.name], "--" + item.name.replace("_", "-")
            if getattr(self, item.name) is not None and value != item.default and item.name not in unsaid:
                parts = value if isinstance(value, list) else [value]
                words += [flag] if value is True else [flag, ",".join(map(str, parts))]
        return shlex.join(words)


def _shown(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, PathLike):
        return str(value)
    return "a function" if callable(value) else [one if isinstance(one, float) else str(one) for one in value]


def _is_unicode(text: str) -> bool:
    """A command's argument in another encoding arrives with lone surrogates, which no file can hold."""
    return text.encode(errors="replace").decode() == text


def accuracy_class(given: Any) -> tuple[float, float]:
    """From two numbers, or from "H,V"."""
    try:
        plan, height = map(float, given.split(",") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        plan = height = 0.0
    if not all(0 < size < float("inf") for size in (plan, height)):
        raise InputError(
            f"accuracy is {given!r}; give the RMSE in plan and in height, in the unit of the coordinates and above 0, "
            "such as 0.05,0.1"
        )
    return plan, height


def choose(name: str, value: Any, choices: Sequence[str]) -> None:
    if value not in choices:
        near = get_close_matches(str(value), choices, 1)
        mend = f"did you mean {near[0]}?" if near else f"use one of {', '.join(choices)}"
        raise InputError(f"unknown {name} {value!r}; {mend}")
