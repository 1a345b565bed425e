"""Planning from end to end: the block and its sites, the choice, the check points, and what there is to say."""

from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

import blocks
from blocks.block import Block
from blocks.errors import InputError
from blocks.formats.load import sigma_pair
from blocks.geodesy.systems import system
from blocks.reading import Reading
from bundle.causes.reading import of_the_readers
from bundle.errors import AdjustmentError
from bundle.execution.journal import Journal, Progress
from bundle.execution.threads import single_threaded_blas
from bundle.findings import Code, Finding, Severity
from bundle.planning import ground, imaging
from bundle.planning.choice import MOST_POINTS, Choice, Chooser
from bundle.planning.exposures import Exposures
from bundle.planning.forecast import Subject
from bundle.planning.outcome import ControlPlan, control_plan
from bundle.planning.sites import Eligible, Sites, eligible, read_sites
from bundle.planning.subject import factored
from bundle.run.adjustment import task_of
from bundle.run.options import Options, accuracy_class
from bundle.run.workspace import Workspace
from bundle.wording import counted, figure

File = str | PathLike[str]
CHECKS = 5
_HEADROOM = 500.0  # the ground lies no lower than the sea, or than this below the lowest exposure


@dataclass(frozen=True)
class Request:
    """What the user asks of a plan, as `plan` describes it."""

    choose: int | None = None
    accuracy: Any = None
    sites: File | None = None
    dem: File | None = None
    ground: float | None = None
    checks: int | None = None
    sigma_control: Any = None

    def __post_init__(self) -> None:
        if self.choose is not None and self.accuracy is not None:
            raise InputError("both --choose and --accuracy are given; give one")
        if self.dem is not None and self.ground is not None:
            raise InputError("both --dem and --ground are given; give one")
        for name, count in {"choose": self.choose or 0, "checks": self.checks or 0}.items():
            if not (isinstance(count, Integral) and 0 <= count <= MOST_POINTS):
                raise InputError(f"{name} is {count!r}; give a whole number from 0 to {MOST_POINTS}")
        if self.ground is not None and not (isinstance(self.ground, Real) and np.isfinite(self.ground)):
            raise InputError(f"ground is {self.ground!r}; give its height, as a number")
        if self.accuracy is not None:
            object.__setattr__(self, "accuracy", accuracy_class(self.accuracy))
        if self.sigma_control is not None:
            object.__setattr__(self, "sigma_control", sigma_pair("control", self.sigma_control))


def plan(source: Block | File, *, progress: Progress | None = None, **options: Any) -> ControlPlan:
    """Predict the precision of a block, and choose where further control should go.

    `source` is a block that has been flown, or the path of one, or that of a table of planned exposures. The options:

        choose=None         how many control points to add; or
        accuracy=None       (H, V): the RMS in plan and in height, for which as many are added as it takes
        sites=None          a table of the places where they may go
        checks=5            how many check points to propose
        sigma_control=None  of the new points, in metres: one, or horizontal and vertical
        dem=None            for planned exposures: a raster or a table of the ground's heights; or
        ground=None         the height of level ground

    It also takes the options of `adjust`, and with a path those of `read`, such as `camera` and `sigma_navigation`.
    With `blunders="report"` it allows for no effect, and takes all sigmas as they are stated.
    """

    def among(of: type) -> dict[str, Any]:
        return {item.name: options.pop(item.name) for item in fields(of) if item.name in options}

    request, journal, reading = Request(**among(Request)), Journal(progress), dict[str, Any]()
    if isinstance(source, str | PathLike):
        chosen, reading = Options(**among(Options)), options | {"sigma_control": request.sigma_control}
        block = read_exposures(Path(source), reading) or blocks.read(source, **reading)
    else:
        block, chosen = task_of(source, options)
    workspace = Workspace(chosen, journal)
    try:
        return make_plan(block, request, reading, workspace, journal)
    finally:
        workspace.close()


def read_exposures(path: Path, reading: dict[str, Any]) -> Block | None:
    """A block with no measurements; or None, if the path is that of a flown one."""
    exposures = Exposures.at(path, has_a_camera=reading.get("camera") is not None)
    return None if exposures is None else blocks.read(exposures, **reading)


def make_plan(
    block: Block, request: Request, reading: dict[str, Any], workspace: Workspace, journal: Journal
) -> ControlPlan:
    """`reading` has the options that the block was read with."""
    if not workspace.options.statistics:
        raise InputError("a plan needs the statistics; leave statistics=False out")
    if block.crs is not None and system(block.crs).crs.is_geocentric:
        raise InputError("an earth-centred system has no plan and no height; give the block in a map's system")
    block = replace(block, unit=workspace.options.unit or block.unit)
    is_flown, beside = len(block.observations) > 0, Reading(reading.get("encoding"), crs=block.crs)
    if is_flown and (request.dem is not None or request.ground is not None):
        statement = "The block has been flown, so its tie points give the ground; --dem and --ground went unused."
        journal.say(Finding(Code.INPUT, Severity.WARNING, statement))
    with single_threaded_blas():
        with journal.phase("read", "Reading"):
            sites = None if request.sites is None else read_sites(Path(request.sites), block, beside)
            if not is_flown:
                terrain = _ground(block, request, sites, beside, journal)
                tie_points = reading.get("tie_points") or imaging.TIE_POINTS
                block, sites = imaging.imaged(block, terrain, sites, tie_points, journal)
        journal.say(*of_the_readers(beside.notes))
        with factored(block, is_flown, request.sigma_control, workspace, journal) as subject:
            with journal.phase("choose", "Choosing the control"):
                allowed = eligible(subject, sites, journal)
                choice = _choose(subject, allowed, request)
            with journal.phase("predict", "Predicting"):
                sources = (*block.sources, *beside.sources)
                checks = CHECKS if request.checks is None else request.checks
                return control_plan(choice, allowed, checks, request.accuracy, sources, journal)


def _ground(block: Block, request: Request, sites: Sites | None, reading: Reading, journal: Journal) -> ground.Ground:
    if request.dem is not None:
        lowest = min(block.photos.position[:, 2].min() - _HEADROOM, 0.0)
        return ground.read_dem(Path(request.dem), block.crs, imaging.reach(block, lowest).reshape(-1, 2), reading)
    if request.ground is not None:
        return ground.level(float(request.ground))
    known = np.append(block.control.position[:, 2], () if sites is None else sites.position[:, 2])
    known = known[np.isfinite(known)]
    height = float(np.median(known)) if len(known) else 0.0
    statement = (
        f"The ground was taken to be level, at {figure(height)}{' as the given points show' * bool(len(known))}."
    )
    severity = Severity.NOTE if len(known) else Severity.WARNING
    journal.say(Finding(Code.INPUT, severity, statement, "If it is not, give --ground or --dem."))
    return ground.level(height)


def _choose(subject: Subject, allowed: Eligible, request: Request) -> Choice:
    if request.accuracy is None:
        count, metres = request.choose or 0, subject.cofactors.problem.frame.metres_per_unit
        if count > len(allowed.places):
            raise InputError(
                f"--choose is {count}, and there are only {counted(len(allowed.places), 'site')}; ask for fewer"
            )
        return Chooser(subject, allowed.places, metres**2).best(count)
    accuracy, asked = np.array(request.accuracy), " and ".join(map(figure, request.accuracy))
    remedy = "Fly lower or with more overlap, measure better, or ask for less"
    if (subject.floor(MOST_POINTS) > accuracy).any():
        floor = subject.floor(0)
        raise AdjustmentError(
            f"no control can give an RMS of {asked}: even with error-free photos, the points' own rays leave "
            f"{figure(floor[0])} in plan and {figure(floor[1])} in height. {remedy}"
        )
    choice = Chooser(subject, allowed.places, accuracy[[0, 0, 1]] ** -2.0).fewest(accuracy)
    if ((rms := choice.rms) > accuracy).any():
        left = f"{figure(rms[0])} in plan and {figure(rms[1])} in height" if rms[0] < np.inf else "the datum open"
        raise AdjustmentError(
            f"an RMS of {asked} is out of reach: {counted(len(choice.design), 'control point')} would leave {left}. "
            f"{remedy}{'; or allow more sites' * (len(choice.design) < MOST_POINTS)}"
        )
    return choice
