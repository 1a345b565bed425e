"""What may be wrong with single rows of the survey: blunders, control that is worse than it says, and focal lengths
that were guessed. Their columns are unit vectors, as those of Molnar's suspects are.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from bundle.hypotheses import priors
from bundle.hypotheses.effects import Effect, Name, SurveyColumns
from bundle.model.observations.control import ControlPoints
from bundle.model.observations.kind import Observation
from bundle.model.observations.prior import Priors
from bundle.model.problem import Problem
from bundle.model.unknowns.camera import is_focal_length
from bundle.numerics.indices import members_of

_WORST = 12  # members of each kind that are tried as blunders. Those behind them get their turn when these are out
_SUSPECT = 2.5  # sigmas: a blunder that shows by less is under 2% likely
_MOST_CONTROL = 120  # coordinates; more show their own noise well enough
_NOMINAL = 0.01  # of a focal length: a prior this wide is no calibration


def _unit_columns(problem: Problem, rows: np.ndarray) -> sparse.csc_array:
    """For errors in the user's units, measured less true."""
    return sparse.csc_array((problem.survey.unit[rows], (rows, np.arange(len(rows)))), (len(problem.survey), len(rows)))


def _sigmas(problem: Problem, rows: np.ndarray) -> np.ndarray:
    return np.diag(problem.survey.sigma[rows] / problem.survey.unit[rows])


def _labels(problem: Problem, rows: np.ndarray) -> list[tuple[str, str]]:
    return [(" to ".join(parts), component) for _, *parts, component in problem.survey.names(rows)]


def _suspects(problem: Problem, kind: Observation, sizes: np.ndarray) -> list[np.ndarray]:
    """The rows of each of the worst members. Control is few, and can be wrong by much where it shows little."""
    rows = np.flatnonzero(problem.survey.mask(kind) & problem.now.survey.in_use)
    members, member = np.unique(problem.survey.member[rows], return_inverse=True)
    worst = np.zeros(len(members))
    np.maximum.at(worst, member, sizes[rows])
    chosen = np.sort(np.argsort(-worst, kind="stable")[:_WORST])
    return [rows[member == one] for one in chosen if worst[one] > _SUSPECT or isinstance(kind, ControlPoints)]


def blunders(problem: Problem, columns: SurveyColumns, sizes: np.ndarray) -> Iterator[Effect]:
    """`sizes` are of the survey's standardised residuals."""
    suspects = [own for kind, _ in problem.survey if kind.tested for own in _suspects(problem, kind, sizes)]
    if not suspects:
        return
    numbers = columns.add(_unit_columns(problem, np.concatenate(suspects)))
    member = np.repeat(np.arange(len(suspects)), list(map(len, suspects)))
    for rows, own in zip(suspects, members_of(member, len(suspects)), strict=True):
        sigmas, labels = _sigmas(problem, rows), _labels(problem, rows)
        roots = [*np.hsplit(sigmas, len(rows)), *[sigmas] * (len(rows) > 1)]
        subject = f"{problem.survey.kinds[problem.survey.kind[rows[0]]].title} {labels[0][0]}"
        ways, labels = [(priors.BLUNDER, root) for root in roots], [("", component) for _, component in labels]
        yield Effect(Name.BLUNDER, subject, labels, numbers[own], np.eye(len(rows)), ways, rows=rows)


def may_be_poor(coordinates: int) -> bool:
    """Whether control of so many coordinates is doubted as a whole. For a single point that is a blunder."""
    return 3 < coordinates <= _MOST_CONTROL


def poor_control(problem: Problem, columns: SurveyColumns) -> Iterator[Effect]:
    rows = np.flatnonzero(problem.survey.mask(ControlPoints) & problem.now.survey.in_use)
    if may_be_poor(len(rows)):
        way = priors.POOR_CONTROL, _sigmas(problem, rows)
        yield columns.effect(Name.POOR_CONTROL, _unit_columns(problem, rows), _labels(problem, rows), way)


def guessed_focal_lengths(problem: Problem, columns: SurveyColumns) -> Iterator[Effect]:
    """The cameras of one block have their nominal values from one source."""
    kind, rows = problem.survey[Priors], np.flatnonzero(problem.survey.mask(Priors))
    focal = np.array([is_focal_length(component) for _, component in _labels(problem, rows)], bool)
    rows = rows[focal & (problem.survey.sigma[rows] >= _NOMINAL * np.abs(kind.stated.value[kind.rows]))]
    if 0 < len(rows) <= _WORST:
        way = priors.GUESSED_FOCAL_LENGTH, _sigmas(problem, rows)
        yield columns.effect(Name.FOCAL_LENGTH, _unit_columns(problem, rows), _labels(problem, rows), way)
