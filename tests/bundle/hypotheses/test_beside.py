"""Columns beside the factor, and the doubt that they add, against dense algebra on the design matrix."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial.legendre import legvander
from pytest import approx
from scipy import sparse

import bundle
from blocks.names import Names
from bundle.execution.journal import Journal
from bundle.hypotheses.of_cameras import lenses_of
from bundle.model.rays import warping
from bundle.precision.beside import Beside
from bundle.run.adjustment import run
from bundle.run.options import Options
from bundle.run.workspace import Tuning, Workspace
from tests import troubles

SMALL = {"strips": 3, "photos_per_strip": 6, "points_per_photo": 40, "control_spacing": 3, "estimate": "f"}


def of_one_flight(block):
    """And without times, so that there is no readout."""
    return replace(block, photos=replace(block.photos, time=None, flight=Names(["one"] * len(block.photos))))


def in_several_partitions(block, **options):
    journal = Journal()
    result = run(block, Workspace(Options(**options), journal, Tuning(least_load=100)), journal)
    assert result.summary["partitions"] > 2
    return result


def warps_of(result, block, rows):
    """The design matrix's rows for each term of a warp, from NumPy's own Legendre polynomials."""
    table, camera = result.residuals, block.cameras["camera"]
    own = block.observations
    place = {pair: at for at, pair in enumerate(zip(own.photo.tolist(), own.point.tolist(), strict=True))}
    pairs = zip(block.photos.names.find(table["photo"]), block.points.names.find(table["point"]), strict=True)
    half = np.array([camera.width, camera.height]) / 2
    adjusted = own.xy[[place[pair] for pair in pairs]] + table.array("vx", "vy") - half
    across, down = (legvander(side, warping.DEGREE) for side in np.clip(adjusted / half, -1, 1).T)
    shapes = across[:, warping.DEGREES[:, 0]] * down[:, warping.DEGREES[:, 1]]
    outward = adjusted / np.hypot(*half)
    radial = outward[:, :, None] * (outward**2).sum(axis=1)[:, None, None] ** (2, 3)
    terms = np.concatenate([np.eye(2)[:, :, None] * shapes[:, None, None]], axis=2).reshape(len(shapes), 2, -1)
    terms = np.concatenate([terms, radial], axis=2).reshape(2 * len(shapes), -1) * np.hypot(*half) / block.sigma_image
    return np.pad(terms, ((0, rows - len(terms)), (0, 0)))


def test_products_and_moves():
    block = bundle.simulate(**SMALL, navigation="opk")[0]
    block = of_one_flight(block)
    result = in_several_partitions(block, blunders="report")
    problem, (design, rhs), random = result._outcome.problem, result.design_matrix(), np.random.default_rng(0)
    of_survey = random.normal(size=(len(problem.survey), 4)) * problem.survey.sigma[:, None]
    beside = Beside(problem, lenses_of(problem), sparse.csc_array(of_survey))
    a, whitened = design.matrix.toarray(), of_survey / problem.survey.sigma[:, None]
    c = np.hstack([warps_of(result, block, len(rhs)), np.zeros((len(rhs), 5))])
    c[-len(whitened) :, -4:] = whitened
    following = np.linalg.lstsq(a, c)[0]
    lengths, left = np.linalg.norm(c, axis=0) + 1e-300, c - a @ following

    whole, normal, pull = beside.products()
    assert whole / lengths / lengths[:, None] == approx(c.T @ c / lengths / lengths[:, None], abs=1e-7)
    assert normal / lengths / lengths[:, None] == approx(left.T @ left / lengths / lengths[:, None], abs=1e-7)
    assert pull / lengths == approx(left.T @ rhs / lengths, abs=1e-5)

    changes = random.normal(size=(len(lengths), 3)) / np.maximum(lengths, 1)[:, None]
    moves, nodes = beside.moves(changes), problem.columns.of_slot[problem.unknowns.free]
    assert moves.of_nodes[nodes] == approx(-following[: len(nodes)] @ changes, abs=1e-7)
    assert moves.of_survey(slice(len(whitened))) == approx(left[-len(whitened) :] @ changes, abs=1e-6)


@pytest.mark.parametrize("control", ["corners", "none"])
def test_the_doubt_is_in_every_covariance(control):
    block = bundle.simulate(**SMALL, control=control)[0]
    block = of_one_flight(block)
    block = troubles.with_deformation(block, 1.0, np.random.default_rng(0))
    result = in_several_partitions(block, critical=8)
    (design, rhs), doubt = result.design_matrix(), result._outcome.doubt
    a, c = design.matrix.toarray(), warps_of(result, block, len(rhs)) @ doubt.changes[: warping.TERMS]
    of_survey = doubt.beside.survey @ doubt.changes[doubt.beside.lenses.size :]
    c[-len(of_survey) :] += result._outcome.problem.now.survey.whitened(of_survey)
    estimator = np.linalg.pinv(a / np.linalg.norm(a, axis=0)) / np.linalg.norm(a, axis=0)[:, None]
    roots = [estimator, np.hstack([estimator, estimator @ c])]

    names = result.points["point"]
    rows = [design.columns.index(("point", name, axis)) for name in names for axis in "XYZ"]
    roots = [root[rows] for root in roots]
    if control == "none":
        xyz = result.points.array(*"XYZ")
        turned = [np.cross(axis, xyz).ravel() for axis in np.eye(3)]
        motions = np.column_stack([np.tile(np.eye(3), (len(xyz), 1)), *turned, xyz.ravel()])
        roots = [root - motions @ np.linalg.lstsq(motions, root)[0] for root in roots]
    without, expected = (result.sigma0 * np.linalg.norm(root, axis=1) for root in roots)
    assert np.median(expected / without) > 1.01
    assert result.points.array("sigma_X", "sigma_Y", "sigma_Z").ravel() == approx(expected, rel=1e-4)
    joint = result.covariance(points=names[:20], photos=result.photos["photo"][:2])
    wanted = result.sigma0**2 * roots[1][:60] @ roots[1][:60].T
    assert joint.matrix[12:, 12:] == approx(wanted, abs=1e-3 * wanted.max())
    assert np.sqrt(joint.matrix.diagonal()[:3]) == approx(result.photos.array("sigma_X", "sigma_Y", "sigma_Z")[0])
