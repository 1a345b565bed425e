"""Everything that a run knows, and its one way back."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from blocks.block import Block
from blocks.film import Rectified
from blocks.geodesy import Frame
from bundle.errors import AdjustmentError
from bundle.execution.journal import Journal
from bundle.hypotheses.effects import Effect
from bundle.hypotheses.explanation import Explanation, Held
from bundle.hypotheses.mends import Mend
from bundle.model.problem import Problem
from bundle.model.unknowns.camera import Cameras
from bundle.model.unknowns.deviation import FlightDeviations, PhotoDeviations
from bundle.model.unknowns.offset import Offsets
from bundle.model.weights import Weights
from bundle.molnar.robust import Annealing
from bundle.molnar.rounds import Elimination
from bundle.molnar.snooping import Snoop
from bundle.results.site import Calibration
from bundle.run import snapshots
from bundle.run.checkpoints import Checkpoints, Progress
from bundle.run.options import Options
from bundle.run.task import OF_ONE_PLAN, Task, WayBack
from bundle.run.workspace import Workspace
from bundle.solve.block import BlockObjective
from bundle.solve.minimiser import Ending, Minimiser, Step

_OF_THE_CAMERAS = (Cameras, PhotoDeviations, FlightDeviations)
_CARRIED = "carried-"


class Phase(StrEnum):
    """Of a plan's fit, as `fitting` describes them. Checkpoints and the history of the iterations hold these values."""

    FIRST = "first"
    ROBUST = "robust"
    CONSENSUS = "consensus"
    REVIEW = "review"
    TESTS = "tests"


@dataclass(frozen=True, eq=False)
class Amendment:
    """Other weights for the same plan, or another task.

    With both, the task only frees parameters of the cameras. Its plan then takes over the fit, with those weights.
    """

    way: WayBack
    weights: Weights | None = None
    task: Task | None = None
    keeps_values: bool = False
    """Whether the next plan begins at the poses and cameras that this one has reached."""
    then: Callable[["State"], None] | None = None
    """Finds other start values, once the plan's memory is free."""


class Carried(NamedTuple):
    """A fit whose snapshot waits in the store for the next plan."""

    meaning: str
    items: int
    phase: Phase
    rounds: int


class Examination(NamedTuple):
    """Of the last pass."""

    tests: Snoop
    explanation: Explanation | None
    corrected: list[Effect]
    mends: dict[Effect, Mend]
    """Those among the corrected effects."""


@dataclass(eq=False)
class State:
    given: Block
    workspace: Workspace
    journal: Journal
    checkpoints: Checkpoints | None = None
    task: Task = field(default_factory=Task)
    ways_back: Counter[WayBack] = field(default_factory=Counter)
    resuming: bool = False
    """Whether the next plan goes on from the last checkpoint."""
    history: list[dict[str, Any]] = field(default_factory=list)
    earlier_factorizations: int = 0
    """Of the plans that were given up."""
    likeliest: Held = field(default_factory=dict)
    """The last explanation, from which the search for the next begins."""
    carried: Carried | None = None
    awaits_control: bool = False
    """Whether control is yet to be planned. A datum that is lacking is then held, as that of a free network is."""

    # From the beginning on:
    block: Block = field(init=False)
    """In its own coordinate system throughout."""
    film: Rectified | None = None
    """If the given measurements are those of scans."""
    site: Calibration | None = None
    """Once the navigation data have been brought onto a site grid."""
    frame: Frame = field(init=False)
    local: Block = field(init=False)
    """The same in the Cartesian frame, with the values that the next plan begins at."""
    started: Block = field(init=False)
    """That as it was when the first plan was made."""
    on_the_map: np.ndarray = field(init=False)
    """A mask of the photos whose start attitudes were given in the block's own frame."""
    had_start_values: bool = False
    """Whether any photo had."""
    start_values_are_checked: bool = False
    tables_are_checked: bool = False
    lenses_are_checked: bool = False
    on_trial: Mend | None = None
    """The split for images that seem upside down, once it has been tried."""

    # Of the plan:
    problem: Problem = field(init=False)
    objective: BlockObjective = field(init=False)
    minimiser: Minimiser = field(init=False)
    phase: Phase = Phase.FIRST
    annealing: Annealing | None = None
    elimination: Elimination = field(default_factory=Elimination)
    first_iteration: int = 0
    """The place in the history where its iterations begin."""
    examination: Examination | None = None

    @property
    def options(self) -> Options:
        given = self.workspace.options
        return replace(given, blunders="report") if self.task.keep_all else given

    @property
    def ending(self) -> Ending | None:
        """None while the present weights have not been iterated to an end."""
        return self.minimiser.ending

    @property
    def converged(self) -> bool:
        return self.ending is not None and self.ending.converged

    @property
    def iterations(self) -> int:
        """Of this plan."""
        return len(self.history) - self.first_iteration

    def iterations_in(self, part: str) -> int:
        return sum(step["stage"] == part for step in self.history[self.first_iteration :])

    @property
    def factorizations(self) -> int:
        return self.earlier_factorizations + (self.problem.system.factorizations if self.has_problem else 0)

    @property
    def has_problem(self) -> bool:
        return "problem" in vars(self)

    def take_up(self, problem: Problem) -> None:
        """One that has just been planned."""
        self.problem = problem
        self.objective = BlockObjective(
            problem,
            self.journal,
            self.workspace.tuning.refinement,
            is_exact=self.options.keeps_the_model,
            takes_any_factor=self.options.statistics or self.options.loss != "squares",
        )
        self.minimiser = Minimiser(self.objective)
        self.phase, self.elimination, self.first_iteration = Phase.FIRST, Elimination(), len(self.history)
        self.annealing = self.examination = None
        for way in OF_ONE_PLAN:
            del self.ways_back[way]

    def may_go_back(self, way: WayBack) -> bool:
        return self.ways_back[way] < way.most

    def amend(self, amendment: Amendment) -> None:
        if not self.may_go_back(amendment.way):
            raise AdjustmentError(amendment.way.refusal)
        self.ways_back[amendment.way] += 1
        if amendment.weights is not None:
            with self.journal.phase("iterate", "Linearising"):
                self.problem.settle(intersect=False)
                self.problem.evaluate(amendment.weights)
        if amendment.task is None:
            self.minimiser.begin_anew()
            self.save()
            return
        if amendment.keeps_values and self.iterations:
            self.local, self.start_values_are_checked = self.reached(), True
        self.carried = None if amendment.weights is None else self._carry()
        self.task, self.earlier_factorizations = amendment.task, self.factorizations
        for name in ("problem", "objective", "minimiser"):  # their memory is needed for the next
            vars(self).pop(name, None)
        self.journal.of_the_plan, self.examination = [], None
        self.workspace.store.clear(_CARRIED if self.carried else ())
        if amendment.then is not None:
            amendment.then(self)

    def _carry(self) -> Carried:
        items = snapshots.take(self.problem, lambda name, arrays: self.workspace.store.put(_CARRIED + name, arrays))
        return Carried(snapshots.meaning(self.problem), items, self.phase, self.elimination.rounds)

    def go_on(self) -> bool:
        """From the fit that has been carried to this plan. False if there is none that has the same rows."""
        carried, self.carried, store = self.carried, None, self.workspace.store
        if carried is None:
            return False
        whole = {name: dict(store.pop(_CARRIED + name)) for name in snapshots.WHOLE}
        keys = [f"{_CARRIED}points-{number}" for number in range(carried.items)]
        if goes_on := carried.meaning == snapshots.meaning(self.problem):
            whole["values"] |= {kind.key: self.problem.values[kind] for kind in _OF_THE_CAMERAS}
            snapshots.put_back(self.problem, whole, map(store.pop, keys))
            self.phase, self.elimination = carried.phase, Elimination(carried.rounds)
        for key in keys:
            store.drop(key)
        return goes_on

    def reached(self) -> Block:
        """The local block with the poses and the cameras that the problem has now."""
        problem, photos = self.problem, replace(self.local.photos, camera=self.problem.block.photos.camera)
        position, rotation = photos.position.copy(), photos.rotation.copy()
        position[problem.selection.photos], rotation[problem.selection.photos] = problem.photos
        local = replace(self.local, cameras=problem.block.cameras)
        local = problem.unknowns[Offsets].written_into(local, problem.values[Offsets], is_local=True)
        for kind in _OF_THE_CAMERAS:
            local = problem.unknowns[kind].written_into(local, problem.values[kind])
        photos = replace(photos, position=position, rotation=rotation)
        return replace(local, photos=photos, points=replace(local.points, position=None))

    def note(self, step: Step) -> None:
        """Add an iteration to the history."""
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
        self.journal.doing(f"Iteration {len(self.history) + 1}")

    @property
    def _part(self) -> str:
        """Of the run, as the history names it."""
        return f"round {self.elimination.rounds}" if self.elimination.rounds else self.phase.value

    def save(self) -> None:
        """All that the rest of the run depends on, so that a resumed one ends where an unbroken one does."""
        if self.checkpoints is not None:
            progress = Progress(
                self.phase.value,
                self.elimination.rounds,
                self.history,
                self.first_iteration,
                self.factorizations,
                self.task.stored(),
                {way.name: count for way, count in self.ways_back.items()},
                self.minimiser.stored(),
                None if self.annealing is None else vars(self.annealing),
                likeliest=dict(self.likeliest),
            )
            self.checkpoints.save(self.problem, progress)

    def checkpoint_to_resume(self) -> Progress | None:
        return self.checkpoints.last() if self.resuming and self.checkpoints is not None else None

    def restore(self, progress: Progress) -> None:
        """Go on from the last checkpoint, whose task the problem was planned with."""
        assert self.checkpoints is not None
        self.checkpoints.restore(self.problem)
        self.phase, self.elimination = Phase(progress.stage), Elimination(progress.rounds)
        self.history, self.first_iteration = progress.history, progress.first_iteration
        self.earlier_factorizations, self.likeliest = progress.factorizations, progress.likeliest
        self.ways_back |= Counter({WayBack[name]: count for name, count in progress.ways_back.items()})
        self.minimiser.restore(progress.minimiser or self.minimiser.stored())
        self.annealing = None if progress.annealing is None else Annealing(**progress.annealing)
