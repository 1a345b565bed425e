"""Everything that a run knows, and the ways in which it may go back."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum, StrEnum
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.geodesy import Frame
from bundle.causes.focal_length import Watch
from bundle.causes.mends import Mend
from bundle.causes.systematic import Systematic
from bundle.errors import AdjustmentError
from bundle.execution.journal import Journal
from bundle.model.problem import Problem
from bundle.model.unknowns.camera import Cameras
from bundle.model.unknowns.deviation import FlightDeviations, PhotoDeviations
from bundle.model.unknowns.offset import Offsets
from bundle.molnar.rounds import Elimination
from bundle.molnar.snooping import Snoop
from bundle.run.checkpoints import Checkpoints, Progress
from bundle.run.forecast import Forecast, Steps, rounds_ahead, usual_iterations
from bundle.run.options import Options
from bundle.run.workspace import Workspace
from bundle.solve.block import BlockObjective
from bundle.solve.minimiser import Ending, Minimiser, Step
from bundle.wording import GRAVITIES


class Stage(StrEnum):
    """Checkpoints and the history of the iterations hold these values."""

    SCREEN = "screen"
    START_VALUES = "start values"
    PLAN = "plan"
    REPAIR = "repair"
    FIRST = "first"
    ROBUST = "robust"
    CONSENSUS = "consensus"
    CONFLICT = "conflict"
    REVIEW = "review"
    READJUST = "tests"
    TEST = "test"
    UNDETERMINED = "undetermined"
    DONE = "done"


class WayBack(Enum):
    """A reason to plan again, with how often it may be taken and what is said when that is not enough.
    The rounds of elimination are the only other way back, and `Elimination` counts those.
    """

    START_VALUES = 1, "the start values cannot be repaired; delete them, so that they are found from the tie points"
    FOCAL_LENGTH = 10, "one focal length after another drifts away; hold them, or give them priors"
    BENT_BLOCK = 1, "least squares bends the block; check the matches, the control and the navigation"
    ALL_ANEW = 1, "no start values lead to a fit; check the matches and the camera"
    BENT_PHOTOS = 2, "some photos cannot be oriented from their neighbours; check their matches"
    LOOSE_PHOTOS = 6, "one photo after another is left undetermined; check the matches"
    MEND = 4, "one mend after another is needed; check the navigation data, or give --navigation none"
    KEEP_ALL = 1, "the block cannot be adjusted even with all its observations"
    LOST_WORKER = 9, "the cluster keeps losing workers; see their logs, and give them more memory"

    def __init__(self, most: int, refusal: str) -> None:
        self.most, self.refusal = most, refusal


@dataclass(frozen=True)
class Amendments:
    """What the run has had to change in the task that it was given. Checkpoints keep them, as JSON."""

    restrained_cameras: tuple[int, ...] = ()
    """Those whose focal lengths have got a prior."""
    left_out: dict[str, list[int]] = field(default_factory=dict)
    """The photos that have been set aside, by their reasons."""
    mends: tuple[Mend, ...] = ()
    keep_all: bool = False
    """Whether suspects are only reported, although elimination was asked for."""
    warnings: tuple[str, ...] = ()

    def leaving_out(self, photos: dict[str, np.ndarray]) -> dict[str, list[int]]:
        """`left_out` with these too. A photo keeps its first reason."""
        left_out = dict(self.left_out)
        for reason, own in photos.items():
            if new := sorted(set(own.tolist()).difference(*left_out.values())):
                left_out[reason] = [*left_out.get(reason, ()), *new]
        return left_out

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"mends": [vars(mend) for mend in self.mends]}

    @staticmethod
    def of(progress: Progress) -> "Amendments":
        stored = progress.amendments
        return Amendments(
            tuple(stored.get("restrained_cameras", ())),
            stored.get("left_out", {}),
            tuple(Mend(**mend) for mend in stored.get("mends", ())),
            stored.get("keep_all", False),
            tuple(_with_gravities(stored.get("warnings", ()), progress)),
        )


def _with_gravities(sentences: Iterable[str], progress: Progress) -> list[str]:
    return [GRAVITIES.get(progress.gravities.get(sentence, ""), str)(sentence) for sentence in sentences]


@dataclass(eq=False)
class State:
    given: Block
    workspace: Workspace
    journal: Journal
    checkpoints: Checkpoints | None = None
    stage: Stage = Stage.SCREEN
    amendments: Amendments = field(default_factory=Amendments)
    ways_back: Counter[WayBack] = field(default_factory=Counter)
    resuming: bool = False
    """Whether the next plan goes on from the last checkpoint."""
    runs_to_the_end: bool = False
    """Whether it is a whole adjustment, and not a check. Only then is the time left estimated."""
    history: list[dict[str, Any]] = field(default_factory=list)
    earlier_factorizations: int = 0
    """Of the plans that were given up."""

    # From SCREEN and START_VALUES:
    block: Block = field(init=False)
    """In its own coordinate system throughout."""
    frame: Frame = field(init=False)
    local: Block = field(init=False)
    """The same in the Cartesian frame, with the values that the next plan begins at."""
    started: Block = field(init=False)
    """That as it was when the first plan was made."""
    on_the_map: np.ndarray = field(init=False)
    """A mask of the photos whose start attitudes were given in the block's own frame."""
    had_start_values: bool = False
    """Whether any photo had."""
    reoriented: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    """The photos that have been oriented again."""
    lasting_warnings: int = 0
    """How many of the journal's warnings hold whatever the plan."""

    # From PLAN:
    problem: Problem = field(init=False)
    objective: BlockObjective = field(init=False)
    minimiser: Minimiser = field(init=False)
    watch: Watch = field(init=False)
    forecast: Forecast | None = None
    elimination: Elimination = field(default_factory=Elimination)
    first_iteration: int = 0
    """The place in the history where this plan's iterations begin."""

    # From the iteration and from TEST:
    ending: Ending | None = None
    tests: Snoop | None = None
    unmended: Systematic | None = None
    """What the block was seen to suffer from, before least squares bent it."""

    @property
    def options(self) -> Options:
        given = self.workspace.options
        return replace(given, blunders="report") if self.amendments.keep_all else given

    @property
    def converged(self) -> bool:
        return self.ending is not None and self.ending.converged

    @property
    def iterations(self) -> int:
        """Of this plan."""
        return len(self.history) - self.first_iteration

    @property
    def factorizations(self) -> int:
        return self.earlier_factorizations + (self.problem.system.factorizations if self.has_problem else 0)

    @property
    def is_known_to_bend(self) -> bool:
        """Whether plain least squares has been tried from the start values, and has made them worse."""
        return self.ways_back[WayBack.BENT_BLOCK] > 0 and self.options.eliminates and not self.amendments.mends

    @property
    def has_problem(self) -> bool:
        return "problem" in vars(self)

    def begin(self, problem: Problem) -> None:
        """Take up a problem that has just been planned."""
        self.problem = problem
        self.objective = BlockObjective(problem, self.journal, self.workspace.tuning.refinement)
        self.minimiser = Minimiser(self.objective)
        self.watch = Watch(problem)
        self.elimination = Elimination()
        self.first_iteration = len(self.history)
        self.ending = self.tests = self.unmended = self.forecast = None

    def may_go_back(self, way: WayBack) -> bool:
        return self.ways_back[way] < way.most

    def go_back(self, way: WayBack, warning: str | None = None, keep_values: bool = False, **amendments: Any) -> Stage:
        """Give up the plan, with what was said about it, and amend the task. Returns the stage that comes next.

        With `keep_values`, the next plan begins at the poses and cameras that this one has reached.
        """
        if not self.may_go_back(way):
            raise AdjustmentError(way.refusal)
        self.ways_back[way] += 1
        if keep_values and self.iterations:
            self.local = self._reached()
            self.ways_back[WayBack.START_VALUES] = WayBack.START_VALUES.most  # they are past being checked
        warnings = self.amendments.warnings + (() if warning is None else (warning,))
        self.amendments = replace(self.amendments, warnings=warnings, **amendments)
        self.earlier_factorizations = self.factorizations
        for name in ("problem", "objective", "minimiser", "watch"):  # their memory is needed for the next
            vars(self).pop(name, None)
        del self.journal.said[self.lasting_warnings :]
        self.journal.expect(0.0, 0.0)
        self.workspace.store.clear()
        return Stage.PLAN

    def _reached(self) -> Block:
        problem, photos = self.problem, self.local.photos
        position, rotation = photos.position.copy(), photos.rotation.copy()
        position[problem.selection.photos], rotation[problem.selection.photos] = problem.photos
        local = problem.unknowns[Offsets].written_into(self.local, problem.values[Offsets], is_local=True)
        for kind in (Cameras, PhotoDeviations, FlightDeviations):
            local = problem.unknowns[kind].written_into(local, problem.values[kind])
        photos = replace(photos, position=position, rotation=rotation)
        return replace(local, photos=photos, points=replace(local.points, position=None))

    def note(self, step: Step) -> None:
        """Add an iteration to the history, and keep it safe."""
        self.history.append(
            {
                "iteration": len(self.history) + 1,
                "stage": self._part,
                "sum_of_squares": step.cost,
                "damping": step.attempt.damping,
                "accepted": step.accepted,
                "factored": self.objective.factored,
                "passes": self.objective.passes,
            }
        )
        self.save()
        self.foretell()

    def foretell(self) -> None:
        """Estimate the time left, once there is a plan."""
        if not (self.runs_to_the_end and self.has_problem):
            return
        tests = self.elimination.rounds + (self.stage is Stage.DONE and self.options.statistics)
        done = Steps(self.iterations, self.problem.system.factorizations, tests)
        if self.forecast is None:
            self.forecast = Forecast(self.problem, self.journal, self.workspace.destination, done)
        if self.stage is Stage.DONE:
            self.forecast.finish(done)
        else:
            self.forecast.update(done, *self._steps_ahead())

    def _steps_ahead(self) -> tuple[Steps, Steps]:
        """Those that are at hand, and those that are likely to follow."""
        options, rounds = self.options, self.elimination.rounds
        goes_on = (options.eliminates or options.reweight) and not self.elimination.exhausted
        later = rounds_ahead(self.problem.measurements, self.elimination) if goes_on else Steps(0, 0, 0)
        test = Steps(0, options.statistics, options.statistics)
        if self.stage is Stage.TEST:
            return test, later
        iterated = sum(step["stage"] == self._part for step in self.history[self.first_iteration :])
        further = Steps(max(usual_iterations(rounds) - iterated - 1, 0), 0, 0)
        return Steps(1, self.problem.system.factorizations == 0, 0), Steps(*np.sum([further, test, later], axis=0))

    @property
    def _part(self) -> str:
        """Of the run, as the history names it."""
        return f"round {self.elimination.rounds}" if self.elimination.rounds else self.stage.value

    def save(self) -> None:
        if self.checkpoints is not None:
            progress = Progress(
                self.stage.value,
                self.elimination.rounds,
                self.history,
                self.first_iteration,
                self.factorizations,
                self.journal.said[self.lasting_warnings :],
                self.amendments.stored(),
                {str(sentence): type(sentence).__name__ for sentence in self.journal.said},
            )
            self.checkpoints.save(self.problem, progress)

    def checkpoint_to_resume(self) -> Progress | None:
        return self.checkpoints.last() if self.resuming and self.checkpoints is not None else None

    def restore(self, progress: Progress) -> Stage:
        """Go on from the last checkpoint, whose amendments the problem was planned with."""
        assert self.checkpoints is not None
        self.checkpoints.restore(self.problem)
        self.history = progress.history
        self.first_iteration = progress.first_iteration
        self.elimination = Elimination(progress.rounds)
        self.earlier_factorizations = progress.factorizations
        self.journal.say(*_with_gravities(progress.warnings, progress))
        self.resuming = False
        return Stage(progress.stage)
