"""What may be wrong with the navigation data. What the block's own settings estimate already is no effect here.

An offset of all positions shows only against control. Without control the result is in the receiver's own frame, and
only what every such receiver suffers from is charged to it.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from bundle.hypotheses import priors
from bundle.hypotheses.effects import Effect, Name, SurveyColumns
from bundle.hypotheses.priors import Prior
from bundle.hypotheses.series import INTERVAL, Series
from bundle.model import sequence
from bundle.model.unknowns.kind import OPK, XYZ
from bundle.model.unknowns.mounting import Boresight, LeverArm
from bundle.model.unknowns.station import station_poses
from bundle.model.velocities import velocities_of

_MOST_GROUPS = 40  # strips or flights; each costs three columns, and wander stands in for more
_MOST_STATIONS = 10_000  # a larger block has more strips than that
_SHORTEST = 3  # photos in a stretch; fewer are blunders
_MOSTLY_RIGHT = 6  # a stretch's chance falls by this power of the share that it leaves: an instrument mostly works

Way = tuple[Prior, np.ndarray]


def _labels(members: Sequence[str], components: Sequence[str] = XYZ) -> list[tuple[str, str]]:
    return [(member, component) for member in members for component in components]


def _for_each(count: int, prior: Prior, root: np.ndarray) -> Way:
    return prior, np.kron(np.eye(count), root)


def _metre(series: Series) -> np.ndarray:
    """(3, 3): a metre along each axis."""
    return np.diag(1 / series.problem.frame.metres_per_unit)


def _is_of_code(series: Series) -> bool:
    return bool(series.sigma[0] / _metre(series)[0, 0] > priors.CARRIER_PHASE)


def of_positions(series: Series, columns: SurveyColumns, residuals: np.ndarray) -> Iterator[Effect]:
    """`residuals` are the survey's, whitened."""
    if len(series.photos) > 1:
        yield _wander(series, columns)
    yield from _shifts(series, columns)
    yield from _of_strips(series, columns)
    yield from _of_the_mounting(series, columns)
    ways = [(priors.STRETCH, root) for root in (_metre(series), _metre(series)[:, 2:])]
    yield from _stretches(series, columns, residuals, Name.STRETCH, series.by_shift, ways)


def _wander(series: Series, columns: SurveyColumns) -> Effect:
    """A Gauss-Markov process. Knots that lie farther apart than its memory stand for its mean between them."""
    time = series.time[series.knots]
    averaged = min(2 * priors.MEMORY / np.median(np.diff(time)), 1.0)
    root = np.linalg.cholesky(averaged * np.exp(-np.abs(time - time[:, None]) / priors.MEMORY))
    labels = _labels(series.problem.block.photos.names.take(series.photos[series.knots]).tolist())
    prior = priors.WANDER_OF_CODE if _is_of_code(series) else priors.WANDER_OF_A_FIX
    if "position" in series.problem.block.assumed:
        prior = priors.WANDER_OF_ANY_RECEIVER
    return columns.effect(Name.WANDER, series.between_knots(), labels, (prior, np.kron(root, np.diag(series.sigma))))


def _shifts(series: Series, columns: SurveyColumns) -> Iterator[Effect]:
    stated, metre = series.problem.block.navigation.shift, _metre(series)
    controlled = np.isfinite(series.problem.retained.surveyed).any(axis=0) | series.awaits_control
    ways = [(priors.SHARED_BY_CODE, np.diag(series.sigma))] * _is_of_code(series)
    ways += [(priors.BASE, metre[:, controlled])] * bool(controlled.any())
    ways += [(priors.HEIGHT_DATUM, metre[:, 2:])] * bool(controlled[2])
    if stated == "none" and ways and not series.problem.block.navigation.site_calibration:
        yield columns.effect(Name.SHIFT, series.columns(series.by_shift), _labels([""]), *ways, shift="block")
    flight, names = series.flights
    if stated in ("none", "block") and 1 < len(names) <= _MOST_GROUPS:
        ways = [_for_each(len(names), priors.SHIFT_OF_A_FLIGHT, root) for root in (metre, metre[:, 2:])]
        by_flight = series.columns(series.by_shift, flight, len(names))
        yield columns.effect(Name.SHIFT_OF_FLIGHTS, by_flight, _labels(names), *ways, shift="flight")


def _of_strips(series: Series, columns: SurveyColumns) -> Iterator[Effect]:
    problem, setting = series.problem, series.problem.survey.setting
    strips, names, navigation = setting.strips, setting.strip_names, problem.block.navigation
    if strips is None and problem.selection.stations <= _MOST_STATIONS:
        strips = sequence.strips_in_the_geometry(problem.selection.ties, *station_poses(problem.values))
        names = [str(number + 1) for number in range(strips.max() + 1)]
    if strips is None or not 1 < len(names) <= min(_MOST_GROUPS, len(series.photos) // _SHORTEST):
        return
    strip, count, metre = strips[problem.survey.station[series.rows]], len(names), _metre(series)
    if navigation.shift != "strip":
        by_strip, way = series.columns(series.by_shift, strip, count), _for_each(count, priors.SHIFT_OF_A_STRIP, metre)
        yield columns.effect(Name.SHIFT_OF_STRIPS, by_strip, _labels(names), way, shift="strip")
    if navigation.drift == "none":
        time = sequence.times_or_places(problem.block, series.photo, series.photos)
        elapsed = time - (np.bincount(strip, time, count) / np.maximum(np.bincount(strip, minlength=count), 1))[strip]
        way = _for_each(count, priors.DRIFT_IN_A_STRIP, metre / max(2 * np.median(np.abs(elapsed)), INTERVAL))
        by_strip = series.columns(series.by_shift * elapsed[:, None], strip, count)
        yield columns.effect(Name.DRIFT, by_strip, _labels(names), way, drift="strip")


def _of_the_mounting(series: Series, columns: SurveyColumns) -> Iterator[Effect]:
    problem, navigation = series.problem, series.problem.block.navigation
    if not navigation.estimate_lag and ((velocities := velocities_of(problem.block)).per_second or navigation.lag == 0):
        along = series.columns(np.nan_to_num(velocities.value[series.photo, series.axis])[:, None])
        unit, seconds = ("seconds", 1.0) if velocities.per_second else ("intervals", INTERVAL)
        yield columns.effect(Name.LAG, along, [("", unit)], (priors.LAG, np.eye(1) / seconds), lag="estimate")
    prior = priors.ARM_OF_A_DRONE if problem.flying_height < priors.CEILING_OF_DRONES else priors.ARM_OF_A_PLANE
    by_arm, (flight, names) = series.by(LeverArm), series.flights
    metre = _metre(series)[0, 0] * np.eye(3)
    if not navigation.estimate_lever_arm:
        way = prior, metre
        yield columns.effect(Name.LEVER_ARM, series.columns(by_arm), _labels([""]), way, lever_arm="estimate")
    if 1 < len(names) <= _MOST_GROUPS and problem.unknowns[LeverArm].grouping != "flight":
        way = _for_each(len(names), priors.ARM_OF_A_FLIGHT, metre)
        by_flight = series.columns(by_arm, flight, len(names))
        yield columns.effect(Name.ARM_OF_FLIGHTS, by_flight, _labels(names), way, lever_arm="flight")


def of_attitudes(series: Series, columns: SurveyColumns, residuals: np.ndarray) -> Iterator[Effect]:
    unit = series.problem.unknowns[Boresight].unit
    by_angle, radian, (flight, names) = unit * series.by(Boresight), np.eye(3) / unit, series.flights
    if not series.problem.block.navigation.estimate_boresight:
        labels, way = _labels([""], OPK), (priors.BORESIGHT, radian)
        yield columns.effect(Name.BORESIGHT, series.columns(by_angle), labels, way, boresight="estimate")
    if 1 < len(names) <= _MOST_GROUPS and series.problem.unknowns[Boresight].grouping != "flight":
        by_flight, way = series.columns(by_angle, flight, len(names)), _for_each(len(names), priors.REMOUNTING, radian)
        yield columns.effect(Name.BORESIGHT_OF_FLIGHTS, by_flight, _labels(names, OPK), way, boresight="flight")
    yield from _stretches(series, columns, residuals, Name.BORESIGHT_OF_A_RUN, by_angle, [(priors.REMOUNTING, radian)])


def _stretches(
    series: Series, columns: SurveyColumns, residuals: np.ndarray, name: Name, derivatives: np.ndarray, ways: list[Way]
) -> Iterator[Effect]:
    """From any jump to any other. Each has its share of the chance, among all the ends that it could have had."""
    count, names = len(series.photos), series.problem.block.photos.names
    earlier = series.places_of(series.problem.weights.corrections.breaks)
    ends = sorted({0, count} | earlier | series.jumps(residuals))
    piece = np.searchsorted(ends, series.place, side="right") - 1
    pieces = columns.add(series.columns(derivatives, piece, len(ends) - 1))
    labels = _labels([""], XYZ if name is Name.STRETCH else OPK)
    for (start, first), (stop, end) in combinations(enumerate(ends), 2):
        if _SHORTEST <= end - first <= count - _SHORTEST:
            rarer = (1 - (end - first) / count) ** _MOSTLY_RIGHT / count ** ((first > 0) + (end < count))
            subject = "..".join(names.take(series.photos[[first, end - 1]]))
            own = [(prior.rarer(rarer), root) for prior, root in ways]
            keywords = {"stretches": [subject]} if name is Name.STRETCH else {}
            on_pieces, breaks = np.tile(np.eye(3), (stop - start, 1)), series.photos[[first, end % count]].tolist()
            yield Effect(name, subject, labels, pieces[3 * start : 3 * stop], on_pieces, own, keywords, breaks)
