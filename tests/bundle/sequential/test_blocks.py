from dataclasses import replace

import numpy as np
import pytest

import bundle
from blocks import rotations
from blocks.block import Control, Observations, Points
from blocks.examples import johnson_resection, yassa_block
from bundle import InputError, Sequential

ELEMENTS = ("X", "Y", "Z", "omega", "phi", "kappa")
ARC_SECONDS = 3600


def simulated(**settings):
    return bundle.simulate(**{"strips": 2, "photos_per_strip": 4, "points_per_photo": 40} | settings)[0]


def measurements(block):
    observations = block.observations
    pairs = zip(block.photos.names.take(observations.photo), block.points.names.take(observations.point), strict=True)
    return dict(zip(pairs, observations.xy.tolist(), strict=True))


def agrees_with_batch(online, batch=None, tolerance=1e-4, of_covariances=5e-3):
    """To within what the tolerance for drift leaves: second order in the estimates, but first in the covariances."""
    batch = batch or bundle.adjust(online.block, blunders="report")
    assert online.converged
    assert online.redundancy == batch.redundancy
    assert online.sigma0 == pytest.approx(batch.sigma0, rel=tolerance)
    for kind, table, parts in (("photo", batch.photos, ELEMENTS), ("point", batch.points, "XYZ")):
        own = np.reshape(list(online.solution(**{f"{kind}s": table[kind]}).values()), (-1, len(parts)))
        sigma = table.array(*(f"sigma_{part}" for part in parts))
        assert (np.abs(own - table.array(*parts)) <= 100 * tolerance * sigma + 1e-8).all()
    names = {
        "photos": batch.photos["photo"][:2],
        "points": batch.points["point"][:3],
        "cameras": list(batch.block.cameras),
    }
    own, other = online.covariance(**names), batch.covariance(**names)
    assert own.rows == other.rows
    sigma = np.sqrt(np.diag(other.matrix))
    assert (np.abs(own.matrix - other.matrix) <= of_covariances * sigma * sigma[:, None] + 1e-16).all()
    images = list(zip(batch.residuals["photo"], batch.residuals["point"], strict=True))
    v = np.reshape(list(online.residuals(images).values()), (-1, 2))
    np.testing.assert_allclose(v, batch.residuals.array("vx", "vy"), atol=10 * tolerance)
    tested = [images[np.argmax(batch.residuals.array("rx", "ry").min(axis=1))]]
    np.testing.assert_allclose(online.qvv(tested).matrix, batch.qvv(tested).matrix, atol=tolerance)
    assert online.f_test(tested).value == pytest.approx(batch.f_test(tested).value, rel=1e-2)


def test_johnsons_resection():
    online = Sequential(johnson_resection())
    online.add([("1", "1"), ("1", "2")])
    assert ("photo", "1", "X") in online.undetermined
    online.add(points=["3", "4"])
    assert online.undetermined == []
    assert "no redundancy" in online.f_test([("1", "1")]).reason
    for point in "56789":
        online.add([("1", point)])
    assert list(online.solution(photos="1").values()) == pytest.approx(
        [0.49783, -0.50570, 9.99859, 1.01574, -1.01566, 0.01542], abs=1e-5
    )
    test = online.f_test([("1", "1")])
    assert (test.value, test.degrees_of_freedom) == (pytest.approx(71.58, abs=0.005), (2, 10))
    online.delete([("1", "1")])
    assert list(online.solution(photos="1").values()) == pytest.approx(
        [0.50050, -0.49997, 9.99990, 1.00024, -0.99910, -0.00130], abs=1e-5
    )
    online.delete([("1", "9")])
    assert list(online.solution(photos="1").values()) == pytest.approx(
        [0.499817, -0.500012, 9.99994, 1.00073, -1.00054, 0.00133], abs=1e-5
    )
    assert online.sum_of_squares == pytest.approx(0.00260758, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_random_edits_match_dense_algebra_on_the_same_linearisation(seed):
    block, random = (
        simulated(seed=seed, estimate="f,k1" * (seed > 0), navigation="opk" if seed else "none"),
        np.random.default_rng(seed),
    )
    online, known = Sequential(bundle.adjust(block, blunders="report"), tolerance=None), measurements(block)
    watched = {"photos": list(block.photos.names)[:2], "points": list(block.points.names)[10:14]}
    online.watch(**watched)
    online.covariance(**watched)
    used, pairs = set(known), list(known)
    for _ in range(150):
        pair, kind = pairs[random.integers(len(pairs))], random.random()
        if pair not in used:
            online.add([pair])
            used.add(pair)
        elif kind < 0.3 and pair[1] not in watched["points"]:
            online.delete([pair])
            used.remove(pair)
        elif kind < 0.8:
            online.replace({pair: known[pair] + random.normal(0, 1, 2)})
        else:
            online.reweight([pair], sigma=random.uniform(0.3, 1))
    assert online.factorizations == 1
    assert online._state.watch.steps == 150

    rows, state = online._model.rows(), online._state
    b = np.zeros((len(rows), len(rows.points), 3))
    b[np.arange(len(rows.owner)), rows.owner] = np.einsum(
        "ni,nij->nj", rows.basis, np.linalg.inv(rows.inverse)[rows.owner]
    )
    a = np.hstack([rows.matrix.toarray()[:, rows.unknowns], b.reshape(len(rows), -1)])
    labels = np.append(rows.unknowns, -1 - 3 * rows.points[:, None] - np.arange(3))
    norms = np.linalg.norm(a, axis=0)
    inverse = np.linalg.pinv(a / norms) / norms[:, None]
    x, q = inverse @ rows.misclosure, inverse @ inverse.T
    sigma = np.sqrt(np.diag(q))
    assert np.abs((np.append(state.solve()[rows.unknowns], rows.follow(state.solve())[0]) - x) / sigma).max() < 1e-8
    assert np.abs((state.cofactors(labels) - q) / sigma / sigma[:, None]).max() < 1e-8
    assert online.sum_of_squares == pytest.approx(np.sum((a @ x - rows.misclosure) ** 2), rel=1e-10)
    at = [list(labels).index(label) for label in state.watch.labels]
    assert np.abs((state.watch.q - q[np.ix_(at, at)]) / sigma[at] / sigma[at, None]).max() < 1e-8
    online.relinearise()
    agrees_with_batch(online)


@pytest.mark.parametrize(
    "settings",
    [
        {"control_sigma": 0, "control": "chains", "control_spacing": 1},
        {"estimate": "f,x0,k1", "navigation": "rph", "boresight": 0.5, "estimate_boresight": True, "lever_arm": 1.0},
        {"navigation": "positions", "shift": "strip", "drift": "strip", "control_spacing": 1},
        {"crs": "EPSG:25832", "refraction": True, "navigation": "opk", "control": "chains", "control_spacing": 1},
        {"blunder_share": 0.2, "points_per_photo": 80, "navigation": "opk", "navigation_blunders": 1},
    ],
    ids=["held", "calibration", "strips", "earth", "blunders"],
)
def test_a_result_is_taken_over_and_edited(settings):
    block = simulated(**settings)
    result = bundle.adjust(block)
    online = Sequential(result)
    online._doubt = None  # the batch that it is compared with keeps the stated model, and has none
    assert online.sigma0 == pytest.approx(result.sigma0, rel=1e-6)
    agrees_with_batch(online, of_covariances=1e-4)
    result.close()
    online.delete(points=result.block.points.names.tolist()[20:22])
    online.replace(control={(block.control.names[0], "Z"): block.control.position[0, 2] + 0.3})
    if len(block.navigation):
        online.delete(navigation=[(block.photos.names[1], "X")])
        online.replace(navigation={(block.photos.names[2], "Z"): (block.navigation.position[2, 2] + 0.2, 0.1)})
    agrees_with_batch(online)
    assert online.relinearise()
    agrees_with_batch(online, of_covariances=1e-5)


def test_an_edited_block_does_not_pass_for_its_files(tmp_path):
    bundle.write(simulated(), tmp_path / "block")
    result = bundle.adjust(bundle.read(tmp_path / "block"))
    assert result.summary["inputs"] and not bundle.adjust(Sequential(result).block).summary["inputs"]


def test_several_cameras_with_a_prior():
    block = simulated(estimate="f", navigation="positions")
    (camera,) = block.cameras.values()
    cameras = {
        "a": replace(camera, estimate=("k1", "f"), sigmas={"f": 0.05}),
        "b": replace(camera, estimate=()),
        "c": camera,
    }
    block = replace(block, cameras=cameras, photos=replace(block.photos, camera=np.arange(8, dtype=np.int32) % 3))
    online = Sequential(block)
    online.add(photos=block.photos.names)
    online.delete(list(measurements(block))[30:33])
    online.undo()
    agrees_with_batch(online, bundle.adjust(block, blunders="report"))
    assert ("prior", "a", "f") in online.residuals()


@pytest.mark.parametrize("by", ["photo", "chance"])
def test_a_block_grows_from_nothing(by):
    block = yassa_block()
    online, pairs = Sequential(block), sorted(measurements(block))
    for at in range(len(pairs)) if by == "photo" else np.random.default_rng(0).permutation(len(pairs)):
        online.add([pairs[at]])
    assert online.undetermined == []
    agrees_with_batch(online, bundle.adjust(block, blunders="report"))


def test_a_calibration_that_went_astray_on_its_first_points_recovers():
    block = simulated(points_per_photo=30, estimate="f,k1", navigation="opk")
    online, pairs = Sequential(block), sorted(measurements(block))
    for pair in pairs[:40]:
        online.add([pair])
    online.add(pairs[40:])
    agrees_with_batch(online, bundle.adjust(block, blunders="report"))


def test_photos_and_points_come_and_go():
    block = simulated(control_spacing=1)
    result, name = bundle.adjust(block, blunders="report"), block.photos.names[3]
    online, own = Sequential(result), {pair: xy for pair, xy in measurements(block).items() if pair[0] == name}
    online.delete(photos=name)
    assert {kind for kind, _, _ in online.undetermined} == {"point"}  # those left with one ray
    assert np.isnan(list(online.residuals().values())).any()
    assert np.isnan(online.covariance(photos=name).matrix).all()
    agrees_with_batch(online)
    online.add_photo("again", result.photos.array(*ELEMENTS)[3] + [3, -2, 1, 0.2, 0.1, -0.3])
    for count, ((_, point), xy) in enumerate(own.items(), 1):
        online.add({("again", point): xy})
        assert count > 2 or ("photo", "again", "X") in online.undetermined
    assert online.undetermined == []
    assert online.sigma0 == pytest.approx(result.sigma0, rel=1e-4)
    agrees_with_batch(online)


def test_the_test_of_a_whole_point_is_what_its_deletion_gains():
    result = bundle.adjust(simulated(), blunders="report")
    online, point, rays = (
        Sequential(result),
        *max(zip(result.points["point"], result.points["rays"], strict=True), key=lambda pair: pair[1]),
    )
    test = online.f_test(points=point)
    online.delete(points=point)
    rest, count = bundle.adjust(online.block, blunders="report"), result.redundancy - online.redundancy
    assert test.degrees_of_freedom == (count, rest.redundancy)
    assert count in (2 * rays - 3, 2 * rays)
    assert test.value == pytest.approx((result.sum_of_squares - rest.sum_of_squares) / count / rest.sigma0**2, rel=1e-3)
    assert online.factorizations == 1


def test_the_loss_of_the_datum_is_named_and_can_be_undone():
    block = yassa_block()
    result = bundle.adjust(block, blunders="report")
    online = Sequential(result)
    online.delete(control=block.control.names.tolist()[:2])
    assert {name[:2] for name in online.undetermined} >= {("photo", name) for name in block.photos.names}
    assert online.solution(points=block.control.names[3]) == {
        ("point", block.control.names[3], axis): value
        for axis, value in zip("XYZ", block.control.position[3], strict=True)
    }
    assert online.redundancy == result.redundancy - 5  # six fixed coordinates went, and the turn about a line came free
    online.undo()
    agrees_with_batch(online, result)


def relative_orientation(photos):
    """What no datum changes: the second photo's angles, and the direction of the base, seen from the first."""
    first, second = rotations.from_opk(np.radians(photos[:, 3:]))
    base = first.T @ (photos[1, :3] - photos[0, :3])
    return np.degrees([*rotations.to_opk(first.T @ second), *base[1:] / base[0]]) * ARC_SECONDS


def test_a_relative_orientation_grows_as_in_table_1():
    """A pair as the paper's: 152 mm, with the first six points at the standard places."""
    random, camera = np.random.default_rng(3), bundle.Camera("brown", {"f": 152.0})
    places = np.vstack([[(x, y) for x in (0, 90) for y in (-80, 0, 80)], random.uniform((0, -80), (90, 80), (34, 2))])
    ground = np.column_stack([places, random.uniform(-5, 5, 40)])
    position = np.array([[0, 0, 152], [90, 0.15, 151.77]])
    rotation = rotations.from_opk(np.radians([[0, 0, 0], [0.037, 0.61, 0.10]]))
    photo, point = np.tile([0, 1], 40), np.arange(40).repeat(2)
    xy = camera.project(np.einsum("nji,nj->ni", rotation[photo], ground[point] - position[photo])) + random.normal(
        0, 0.005, (80, 2)
    )
    block = bundle.Block.from_arrays(cameras=camera, photo=photo, point=point, xy=xy, sigma=0.005)
    start = replace(
        block.photos, position=np.array([[0.0, 0, 152], [90, 0, 152]]), rotation=np.tile(np.eye(3), (2, 1, 1))
    )
    block = replace(block, photos=start, control=Control())

    def batch(count):
        first = Observations(
            *(array[: 2 * count] for array in (block.observations.photo, block.observations.point, xy))
        )
        points = Points(block.points.names.take(np.arange(count)))
        return bundle.adjust(replace(block, observations=first, points=points, sigma_image=0.005), blunders="report")

    once, following = Sequential(batch(6), tolerance=None), Sequential(block)
    following.add(points=range(6))
    for count in range(7, 41):
        for online in (once, following):
            online.add({(at, count - 1): xy[2 * count - 2 + at] for at in range(2)})
        if count in (9, 15, 40):
            expected = relative_orientation(batch(count).photos.array(*ELEMENTS))
            for online in (once, following):
                found = relative_orientation(np.reshape(list(online.solution(photos=[0, 1]).values()), (2, 6)))
                assert np.abs(found - expected).max() < 0.05
    assert once.factorizations == 1


def test_control_takes_over_from_the_datum_of_a_free_network():
    block = simulated()
    free = replace(block, control=Control())
    result = bundle.adjust(free, blunders="report")
    online = Sequential(result)
    assert (online.undetermined, online.redundancy) == ([], result.redundancy)
    assert online.sigma0 == pytest.approx(result.sigma0, rel=1e-4)
    online.add(
        control={
            name: (*xyz, *sigma)
            for name, xyz, sigma in zip(block.control.names, block.control.position, block.control.sigma, strict=True)
        }
    )
    agrees_with_batch(online, bundle.adjust(block, blunders="report"))


def test_drift_is_followed_unless_that_is_turned_off():
    block = yassa_block()
    for tolerance in (1e-3, None):
        online = Sequential(bundle.adjust(block, blunders="report"), tolerance=tolerance)
        online.replace(control={(block.control.names[0], "Z"): block.control.position[0, 2] + 30})
        assert (online.factorizations > 1) == (tolerance is not None)
        assert tolerance or online.relinearise()
        agrees_with_batch(online)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda online: online.add({("9", "1"): (0, 0)}), "no photo 9"),
        (lambda online: online.add({("1", "1"): (0, 0)}), "already"),
        (lambda online: online.add([("1", "new")]), "not on file"),
        (lambda online: online.add({("1", "new"): (0, "x")}), "finite number"),
        (lambda online: online.add({("1", "new"): (0,)}), "give x, y"),
        (lambda online: online.add(control={("new", "Z"): 3}), "no sigma"),
        (lambda online: online.add(control={("new", "H"): (3, 1)}), "one of X, Y, Z"),
        (lambda online: online.add(navigation={("9", "X"): (3, 1)}), "no photo 9"),
        (lambda online: online.delete(points="77"), "77 has nothing"),
        (lambda online: online.delete(), "no observation"),
        (lambda online: online.reweight([("1", "1")], sigma=0), "above 0"),
        (lambda online: online.add_photo("1", [0] * 6), "delete it first"),
        (lambda online: online.add_photo("2", [0] * 6, "other"), "give one of camera"),
        (lambda online: online.covariance(points="77"), "no point 77"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(edit, words):
    online = Sequential(bundle.adjust(johnson_resection(), blunders="report"))
    before = online.solution(), online.sigma0
    with pytest.raises(InputError, match=words):
        edit(online)
    assert (online.solution(), online.sigma0) == before
