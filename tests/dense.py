"""A slow dense adjustment that shares no arithmetic with the engine: Euler angles, numerical derivatives, an
inverse.
"""

from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation

BROWN = ("f", "x0", "y0", "k1", "k2", "k3", "p1", "p2", "b1", "b2")


def brown_residuals(camera, p, uvw, xy):
    scale = np.array([1.0, 1.0])
    if camera.pixel_size:
        scale = np.array([1, -1]) / camera.pixel_size
        xy = (xy - (camera.width / 2, camera.height / 2)) / scale
    y = xy[:, 1] - p["y0"]
    x = (xy[:, 0] - p["x0"]) * (1 + p["b1"]) + p["b2"] * y
    r2 = x * x + y * y
    d = p["k1"] * r2 + p["k2"] * r2**2 + p["k3"] * r2**3
    corrected = (
        x + x * d + p["p1"] * (r2 + 2 * x * x) + 2 * p["p2"] * x * y,
        y + y * d + p["p2"] * (r2 + 2 * y * y) + 2 * p["p1"] * x * y,
    )
    return (-p["f"] * uvw[:, :2] / uvw[:, 2:] - np.stack(corrected, axis=1)) * scale


def adjust_densely(block, start):
    """From the values of the block `start`. Unknowns and rows are dicts of their places, by the engine's names.

    A free network gets inner constraints over its points.
    """
    photos, points, obs, nav = (
        block.photos.names.tolist(),
        block.points.names.tolist(),
        block.observations,
        block.navigation,
    )
    elements, cameras = ("X", "Y", "Z", "omega", "phi", "kappa"), list(block.cameras.items())
    poses = np.hstack(
        [start.photos.position, Rotation.from_matrix(start.photos.rotation).as_euler("XYZ", degrees=True)]
    )
    values = {("photo", name, key): poses[i, k] for i, name in enumerate(photos) for k, key in enumerate(elements)}
    values |= {
        ("point", name, key): start.points.position[i, k]
        for i, name in enumerate(points)
        for k, key in enumerate("XYZ")
    }
    for name, camera in start.cameras.items():
        values |= {("camera", name, key): camera.parameters.get(key, 0.0) for key in camera.estimate}
    strips = ["block"] * len(photos) if block.photos.strip is None else block.photos.strip.tolist()
    groups = {"shift": [strip if nav.shift == "strip" else "block" for strip in strips], "drift": strips}
    for effect, wanted in (("shift", nav.shift != "none"), ("drift", nav.drift != "none")):
        values |= {(effect, group, key): 0.0 for group in groups[effect] for key in "XYZ" if wanted}
    mounting = {"lever_arm": start.navigation.lever_arm, "boresight": np.degrees(start.navigation.boresight)}
    for name, parts in (("lever_arm", "XYZ"), ("boresight", elements[3:])):
        if getattr(nav, f"estimate_{name}"):
            values |= {(name, "block", key): value for key, value in zip(parts, mounting[name], strict=True)}
    surveyed, fixed = {}, set()
    for name, xyz, sigma, check in zip(
        block.control.names, block.control.position, block.control.sigma, block.control.check, strict=True
    ):
        for key, value, one in zip("XYZ", xyz, sigma, strict=True):
            if not check and np.isfinite(value):
                surveyed["point", name, key] = value, one
    for key, (value, sigma) in surveyed.items():
        if sigma == 0:
            values[key] = value
            fixed.add(key)
    surveyed = {key: entry for key, entry in surveyed.items() if key not in fixed}
    for name, camera in cameras:
        surveyed |= {
            ("camera", name, key): (camera.parameters.get(key, 0.0), sigma) for key, sigma in camera.sigmas.items()
        }
    keys = list(values)
    at, free = {key: i for i, key in enumerate(keys)}, np.array([key not in fixed for key in keys])
    seen = np.isfinite(np.hstack([nav.position, nav.attitude]))
    sigma = np.concatenate(
        [
            np.repeat(np.full(len(obs), block.sigma_image) if obs.sigma is None else obs.sigma, 2),
            [entry[1] for entry in surveyed.values()],
            np.hstack([nav.sigma_position, np.degrees(nav.sigma_attitude)])[seen],
        ]
    )

    def residuals(x):
        def get(kind, name, parts, default=(0, 0, 0)):
            return np.array(
                [
                    x[at[kind, name, key]] if (kind, name, key) in at else one
                    for key, one in zip(parts, default, strict=True)
                ]
            )

        pose, xyz = x[: 6 * len(photos)].reshape(-1, 6), x[6 * len(photos) :][: 3 * len(points)].reshape(-1, 3)
        rotation, image = Rotation.from_euler("XYZ", pose[:, 3:], degrees=True), np.empty((len(obs), 2))
        uvw = np.einsum("nji,nj->ni", rotation.as_matrix()[obs.photo], xyz[obs.point] - pose[obs.photo, :3])
        for number, (name, camera) in enumerate(cameras):
            own, p = (
                block.photos.camera[obs.photo] == number,
                get("camera", name, BROWN, [camera.parameters.get(key, 0.0) for key in BROWN]),
            )
            image[own] = brown_residuals(camera, dict(zip(BROWN, p, strict=True)), uvw[own], obs.xy[own])
        flown = np.zeros((len(nav), 6))
        if len(nav):
            flown[:, :3] = (pose[:, :3] + rotation.apply(get("lever_arm", "block", "XYZ", nav.lever_arm)))[
                nav.photo
            ] - nav.position
            for row, photo in enumerate(nav.photo):
                flown[row, :3] += get("shift", groups["shift"][photo], "XYZ")
                if nav.drift != "none":
                    elapsed = block.photos.time[photo] - block.photos.time[np.array(strips) == strips[photo]].mean()
                    flown[row, :3] += elapsed * get("drift", strips[photo], "XYZ")
            boresight = Rotation.from_euler(
                "XYZ", get("boresight", "block", elements[3:], np.degrees(nav.boresight)), degrees=True
            )
            flown[:, 3:] = (
                (rotation * boresight.inv()).as_euler("XYZ", degrees=True)[nav.photo] - np.degrees(nav.attitude) + 180
            ) % 360 - 180
        return (
            np.concatenate([image.ravel(), [x[at[key]] - entry[0] for key, entry in surveyed.items()], flown[seen]])
            / sigma
        )

    def derivative(x, i):
        """Central differences, with Richardson's step. The step moves the residuals by some sigmas."""
        unit = np.eye(1, len(x), i)[0]
        tiny = 1e-7 * 10.0 ** {"k1": -4, "k2": -7, "k3": -10}.get(keys[i][2], 0)
        h = unit * 8 * tiny / np.abs(residuals(x + tiny * unit) - residuals(x)).max()
        near, far = ((residuals(x + k * h) - residuals(x - k * h)) / (2 * k * h[i]) for k in (1, 2))
        return (4 * near - far) / 3

    x = np.array(list(values.values()))
    a = np.stack([derivative(x, i) for i in np.flatnonzero(free)], axis=1)
    norms, border = np.linalg.norm(a, axis=0), np.zeros((0, a.shape[1]))
    if len(block.control) == 0 and len(nav) == 0:
        centred, border = start.points.position - start.points.position.mean(axis=0), np.zeros((7, a.shape[1]))
        motions = [
            *(np.tile(axis, (len(points), 1)) for axis in np.eye(3)),
            *(np.cross(axis, centred) for axis in np.eye(3)),
            centred,
        ]
        border[:, 6 * len(photos) :][:, : 3 * len(points)] = np.reshape(motions, (7, -1))
    basis = np.linalg.svd(border / norms)[2][len(border) :].T
    root = basis @ np.linalg.inv(np.linalg.qr(a / norms @ basis, mode="r")) / norms[:, None]
    for _ in range(3):
        x[free] -= root @ (a @ root).T @ residuals(x)
    cofactors = np.zeros((len(x), len(x)))
    cofactors[np.ix_(free, free)] = root @ root.T
    v, redundancy = residuals(x), len(sigma) - basis.shape[1]
    rows = [("image", photos[i], points[j], axis) for i, j in zip(obs.photo, obs.point, strict=True) for axis in "xy"]
    rows += [("control" if kind == "point" else "prior", name, key) for kind, name, key in surveyed]
    rows += [("navigation", photos[nav.photo[i]], elements[k]) for i, k in zip(*np.nonzero(seen), strict=True)]
    sigma0 = np.sqrt(v @ v / redundancy)
    return SimpleNamespace(
        x=x,
        unknowns=at,
        rows={row: i for i, row in enumerate(rows)},
        a=a,
        v=v * sigma,
        sigma=sigma,
        sigma0=sigma0,
        redundancy=redundancy,
        covariance=sigma0**2 * cofactors,
        qvv=np.eye(len(v)) - (a @ root) @ (a @ root).T,
    )


def assert_agrees(result, dense, tolerance=1e-8):
    """Values in their own standard deviations; standard deviations relatively; redundancy numbers absolutely."""
    assert result.redundancy == dense.redundancy
    np.testing.assert_allclose(result.sigma0, dense.sigma0, rtol=tolerance)
    found = {}
    for kind, table in (("photo", result.photos), ("point", result.points)):
        for row in table.rows():
            found |= {(kind, row[kind], key): (row[key], row[f"sigma_{key}"]) for key in row if f"sigma_{key}" in row}
    found |= {
        ("camera", row["camera"], row["parameter"]): (row["value"], row["sigma"]) for row in result.cameras.rows()
    }
    for row in result.navigation_parameters.rows():
        found[row["parameter"], row["strip"] or "block", row["component"]] = row["value"], row["sigma"]
    values, sigmas = np.array([found[key] for key in dense.unknowns]).T
    np.testing.assert_allclose(sigmas, np.sqrt(np.diag(dense.covariance)), rtol=tolerance)
    assert (np.abs(values - dense.x) <= 1e3 * tolerance * sigmas).all()
    np.testing.assert_allclose(values, dense.x, rtol=tolerance, atol=tolerance * np.abs(dense.x).max())

    found = {
        ("image", row["photo"], row["point"], axis): (row[f"v{axis}"], row[f"r{axis}"])
        for row in result.residuals.rows()
        for axis in "xy"
    }
    for kind, name, table in (("control", "point", result.control), ("navigation", "photo", result.navigation)):
        for row in table.rows():
            found |= {(kind, row[name], key[1:]): (row[key], row[f"r{key[1:]}"]) for key in row if key[0] == "d"}
    rows = [at for key, at in dense.rows.items() if key[0] != "prior"]
    v, r = np.array([found[key] for key in dense.rows if key[0] != "prior"]).T
    np.testing.assert_allclose(v / dense.sigma[rows], (dense.v / dense.sigma)[rows], atol=1e3 * tolerance)
    np.testing.assert_allclose(r, np.diag(dense.qvv)[rows], atol=tolerance)
