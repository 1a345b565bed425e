"""The contract of the kinds of unknowns and of observations. It runs on every kind in both lists."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import bundle
from bundle.model.observations.catalogue import KINDS as OBSERVATIONS
from bundle.model.survey import Survey
from bundle.model.unknowns.catalogue import KINDS as UNKNOWNS
from bundle.model.unknowns.offset import Offsets
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.site import Site
from bundle.model.unknowns.station import Poses, Stations
from bundle.model.unknowns.velocity import Velocities
from tests.edits import with_every_kind

SYSTEMS = [None, "EPSG:2263"]  # the second is in feet
ESTIMATED = [kind for kind in UNKNOWNS if kind not in (Velocities, Site)]  # a site changes the block's system


@cache
def adjusted(crs, **settings):
    result = bundle.adjust(with_every_kind(crs, **settings), blunders="report")
    return result, result._outcome.problem


@cache
def with_rows_of_every_kind(crs):
    """Start attitudes hold only a part that nothing else does, so here they are added by hand."""
    problem = adjusted(crs)[1]
    held = Rotation.from_rotvec([0.01, -0.02, 0.015]).as_matrix() @ Poses.unpacked(problem.values[Stations]).rotation
    return replace(problem, survey=Survey.of(replace(problem.survey.setting, held_attitudes=held)))


def each(kinds):
    return pytest.mark.parametrize("kind", kinds, ids=lambda kind: kind.key)


def differences(function, problem, steps):
    """Central, through the unknowns' own way of moving."""
    ahead, behind = (function(problem.unknowns.moved(problem.values, sign * steps)) for sign in (1, -1))
    return (ahead - behind) / 2


@each(OBSERVATIONS)
def test_the_block_has_rows_of_every_kind_with_names_of_their_own(kind):
    survey = with_rows_of_every_kind(None).survey
    rows = np.flatnonzero(survey.mask(kind))
    names = survey.names(rows)
    assert len(set(names)) == len(rows) > 0
    for row, name in list(zip(rows, names, strict=True))[:: len(rows) // 3 + 1]:
        assert survey.find(kind.selector, name[1:]).tolist() == [row]


@each(ESTIMATED)
def test_the_block_has_free_elements_of_every_kind_with_names_of_their_own(kind):
    unknowns = adjusted(None)[1].unknowns
    names = [element.name for element in unknowns.elements(unknowns.slots(kind)[unknowns[kind].free])]
    assert len(set(names)) == len(names) > 0


@pytest.mark.parametrize("crs", SYSTEMS)
@each(OBSERVATIONS)
@pytest.mark.parametrize("unknown", UNKNOWNS, ids=lambda kind: kind.key)
def test_the_derivatives_of_each_observation_by_each_unknown(kind, unknown, crs):
    problem = with_rows_of_every_kind(crs)
    survey, slots = problem.survey, problem.unknowns.slots(unknown)
    by_slot = survey.on_slots(survey.linearise(problem.values)[1])[survey.rows(kind)]
    for element in np.flatnonzero(problem.unknowns[unknown].free.any(axis=0)):
        steps = np.zeros(len(problem.unknowns.free))
        steps[slots[:, element]] = 1e-3 * np.random.default_rng(element).uniform(0.5, 1, len(slots))
        found = differences(lambda values: survey[kind].linearise(values)[0], problem, steps)
        # On the curved earth, the turn of the vertical from place to place is left out of the derivatives.
        assert found == approx(by_slot @ steps, rel=1e-5, abs=2e-8 if crs else 1e-11)


@pytest.mark.parametrize("crs", SYSTEMS)
@each(ESTIMATED)
def test_the_derivatives_of_the_rays_by_each_unknown(kind, crs):
    result, _ = adjusted(crs)
    again = bundle.adjust(result.block, blunders="report", statistics=False)
    problem, (design, _) = again._outcome.problem, again.design_matrix()
    slots, values = problem.unknowns.slots(kind)[problem.unknowns[kind].free], problem.values
    columns = [design.columns.index(element.name) for element in problem.unknowns.elements(slots)]
    by_kind = design.matrix[: 2 * problem.now.rays][:, columns]
    steps = np.zeros(len(problem.unknowns.free))
    steps[slots] = (
        np.random.default_rng(0).uniform(-1, 1, len(slots))
        / problem.now.equations.norms[problem.columns.of_slot[slots]]
    )

    def computed(moved):
        problem.values = moved
        problem.evaluate()
        problem.values = values
        return -again.design_matrix()[1][: by_kind.shape[0]]

    assert differences(computed, problem, steps) == approx(by_kind @ steps[slots], abs=1e-6)


def similar(problem, motion, size):
    """The values after a true similarity of the whole block, with the tie points' share of it as a function."""
    shift, turn, scale = np.split(size * np.eye(7)[motion], [3, 6])
    rotation = Rotation.from_rotvec(turn)

    def move(local):
        return (1 + scale) * rotation.apply(local.copy()) + shift

    position, attitude = Poses.unpacked(problem.values[Stations])
    values = problem.values.changed(Stations, Poses(move(position), rotation.as_matrix() @ attitude).packed())
    arms, turns = Poses.unpacked(values[Offsets])
    values = values.changed(Offsets, Poses((1 + scale) * arms, turns).packed())
    values = values.changed(Velocities, move(values[Velocities]) - shift)
    return values.changed(Points, problem.frame.from_local(move(problem.frame.to_local(values[Points]))))


SIZES = [1e-2] * 3 + [1e-5] * 4


@pytest.mark.parametrize("crs", SYSTEMS)
@each(UNKNOWNS)
def test_the_motions_of_each_unknown_are_those_of_a_similarity(kind, crs):
    problem = adjusted(crs)[1]
    motions = problem.unknowns.motions(problem.values)
    for motion, size in enumerate(SIZES):
        expected = (similar(problem, motion, size)[kind] - similar(problem, motion, -size)[kind]) / 2
        found = differences(lambda values: values[kind], problem, size * motions[:, motion])
        assert found == approx(expected, rel=1e-6, abs=1e-8)


def test_no_motion_changes_a_ray():
    """With a global shutter, since the velocities are no unknowns, and so would not turn with the rest."""
    result, problem = adjusted(None, readout=0.0)
    design, motions = result.design_matrix()[0], problem.unknowns.motions(problem.values)
    slots = np.flatnonzero(problem.unknowns.free)
    of_name = dict(zip((element.name for element in problem.unknowns.elements(slots)), motions[slots], strict=True))
    for row in result.points.rows():
        local = problem.frame.to_local(np.array([[row[axis] for axis in "XYZ"]]))[0]
        own = np.column_stack([np.eye(3), np.cross(np.eye(3), local).T, local])
        of_name |= {("point", row["point"], axis): own[at] for at, axis in enumerate("XYZ")}
    rays, moved = design.matrix[: 2 * problem.now.rays], np.array([of_name[name] for name in design.columns])
    assert (np.abs(rays @ moved) <= 1e-10 * (abs(rays) @ np.abs(moved)).max(axis=0)).all()


@each(OBSERVATIONS)
def test_each_observation_holds_the_motions_that_it_says_and_no_other(kind):
    problem = with_rows_of_every_kind(None)
    own = problem.survey[kind]
    changes = [
        own.linearise(similar(problem, at, size))[0] - own.linearise(problem.values)[0] for at, size in enumerate(SIZES)
    ]
    changed = np.abs(changes).max(axis=1) > 1e-9
    assert not (changed & ~kind.holds).any()
    assert [changed[:3].any(), changed[3:6].any(), changed[6]] == kind.holds[[0, 3, 6]].tolist()


@each([kind for kind in OBSERVATIONS if kind.tested])
def test_a_row_that_is_taken_out_of_the_block_is_gone(kind):
    result, problem = adjusted(None)
    row = np.flatnonzero(problem.survey.mask(kind) & problem.in_use)[1]
    without = bundle.adjust(
        problem.survey.without(problem.block, np.arange(len(problem.survey)) == row), blunders="report"
    )
    (name,) = problem.survey.names([row])
    test = result.f_test(**{kind.selector: [name[1:]]})
    assert without.redundancy == result.redundancy - 1
    explained = result.sum_of_squares - without.sum_of_squares
    assert explained / without.sigma0**2 == approx(test.value, rel=1e-3, abs=1e-6)


def test_the_adjusted_block_starts_where_the_adjustment_ended():
    result, _ = adjusted(None)
    again = bundle.adjust(replace(result.block), blunders="report")
    assert again.sigma0 == approx(result.sigma0, rel=1e-9)
    assert again.cameras["value"] == approx(result.cameras["value"], rel=1e-7)
