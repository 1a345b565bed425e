"""The interior orientation of scans, from their fiducial marks.

Each scan gets the affine transformation that takes the marks' calibrated places to the measured ones, by least squares.
A scan whose marks do not fit is tried with every three of them. A choice costs the squares of the other marks' misses,
each up to the limit, and the square of the strain that it asks of the film. So even of four marks, which any three of
fit exactly, the wrong one shows if it is off by more than film can shrink.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from blocks.cameras import Camera
from blocks.contents import Contents
from blocks.errors import InputError
from blocks.film.affine import homogeneous, inverted, scale_of, strain_of
from blocks.intersection import spans_a_plane
from blocks.names import Names
from blocks.reading import choices, shown

LIMIT = 4.4
"""Of a mark's standardised miss in both axes together. It is passed as seldom as 4 sigmas are in one."""
_STRAIN = 2.5e-4  # its sigma, for film that may shrink by a thousandth more along the roll than across it
_ON_A_LINE = 0.01  # the least width of three or more marks, as a share of their length
_MOST_TRIED = 12  # marks of a scan. A réseau has hundreds
_MEAN_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Interior:
    """The first arrays have a row for each photo, with NaN for one that is no scan, and the others for each mark."""

    cameras: dict[str, Camera]
    """With the marks' mean places where there is no certificate."""
    camera_from_scan: np.ndarray
    """(photos, 2, 3): to millimetres from the image centre, with y up."""
    rms: np.ndarray
    """Of a coordinate's residuals at the marks in use, in the scan's pixels."""
    undecided: np.ndarray
    """A mask of the scans with a wrong mark that cannot be told from the others."""
    residuals: np.ndarray
    """(marks, 2): adjusted minus measured, in the scan's pixels."""
    wrong: np.ndarray
    used: np.ndarray


class _Fit(NamedTuple):
    scan_from_camera: np.ndarray
    residuals: np.ndarray
    misses: np.ndarray
    """The squares of the residuals over their cofactors."""


def _fit(calibrated: np.ndarray, measured: np.ndarray, used: np.ndarray) -> _Fit:
    design = homogeneous(calibrated)
    cofactors = np.linalg.inv(design[used].T @ design[used])
    affine = measured[used].T @ design[used] @ cofactors
    residuals, leverage = design @ affine.T - measured, np.einsum("ni,ij,nj->n", design, cofactors, design)
    share = np.where(used, 1 - leverage, 1 + leverage)
    return _Fit(affine, residuals, (residuals**2).sum(axis=1) / np.where(share > 1e-9, share, np.inf))


def _sigma_without_the_worst(calibrated: np.ndarray, measured: np.ndarray) -> float:
    used = np.ones(len(measured), bool)
    used[_fit(calibrated, measured, used).misses.argmax()] = False
    if used.sum() <= 3 or not spans_a_plane(calibrated[used], _ON_A_LINE):
        return 0.0
    return float(np.sqrt((_fit(calibrated, measured, used).residuals[used] ** 2).sum() / (2 * used.sum() - 6)))


def _agreeing(calibrated: np.ndarray, measured: np.ndarray, sigma: float, strain: float) -> np.ndarray | None:
    """A mask of a scan's marks that are right; None if no choice is clearly the best."""
    count = len(measured)
    strain = np.hypot(strain, sigma / np.linalg.norm(measured - measured.mean(axis=0)))

    def costs(fit: _Fit) -> tuple[np.ndarray, float]:
        return fit.misses / sigma**2, float(strain_of(fit.scan_from_camera) / strain) ** 2

    misses, strained = costs(_fit(calibrated, measured, every := np.ones(count, bool)))
    if misses.max() < LIMIT**2 and (count > 3 or strained < LIMIT**2):
        return every
    tried: dict[bytes, float] = {}
    for three in combinations(range(0, count, -(-count // _MOST_TRIED)), 3):
        if spans_a_plane(calibrated[used := np.isin(np.arange(count), three)], _ON_A_LINE):
            used |= costs(_fit(calibrated, measured, used))[0] < LIMIT**2
            misses, strained = costs(_fit(calibrated, measured, used))
            is_confirmed = used.sum() > 3
            if is_confirmed or strained < LIMIT**2:
                tried[used.tobytes()] = misses[used].sum() + LIMIT**2 * (count - used.sum()) + strained
    best, *others = sorted(tried, key=tried.__getitem__) or [b""]
    if not best or (others and tried[others[0]] - tried[best] < LIMIT):
        return None
    return np.frombuffer(best, bool)


def _mean_places(camera: Camera, marks: Names, scans: list[np.ndarray], xy: np.ndarray) -> dict[str, tuple]:
    """The median of the scans, once each is moved, turned and perhaps mirrored onto the most typical one."""
    names = Names(dict.fromkeys(marks.take(np.concatenate(scans))))
    places = np.full((len(scans), len(names), 2), np.nan)
    for own, rows in zip(places, scans, strict=True):
        own[names.find(marks.take(rows))] = xy[rows]
    apart = np.linalg.norm(places - np.nanmedian(places, axis=0), axis=2)
    mean = places[np.lexsort((np.nanmean(apart, axis=1), np.isnan(apart).sum(axis=1)))[0]].copy()
    for _ in range(_MEAN_ROUNDS):
        moved = np.full_like(places, np.nan)
        for at, own in enumerate(places):
            if (both := np.isfinite(own + mean).all(axis=1)).sum() >= 3:
                source, target = own[both].mean(axis=0), mean[both].mean(axis=0)
                left, _, right = np.linalg.svd((own[both] - source).T @ (mean[both] - target))
                moved[at] = (own - source) @ left @ right + target
        known = np.isfinite(moved).any(axis=0)
        mean[known] = np.nanmedian(moved[:, known], axis=0)
    middle = (np.nanmin(mean, axis=0) + np.nanmax(mean, axis=0)) / 2
    millimetres = (mean - middle) * (1, -1) * (camera.pixel_size or 0.0)
    return {name: tuple(own) for name, own in zip(names, millimetres.tolist(), strict=True) if np.isfinite(own[0])}


def _certified(name: str, camera: Camera, block: Contents, scans: list[np.ndarray]) -> Camera:
    if camera.definition.origin != "either":
        raise InputError(f"camera {shown(name)} has scans, and so needs lengths in mm; use the brown model for it")
    if camera.fiducials:
        return camera
    if camera.pixel_size is None:
        mend = f"add [cameras.{name}.fiducials], or else the scans' pixel_size, width and height"
        raise InputError(f"camera {shown(name)} has scans, and nothing gives their scale; {mend}")
    return replace(camera, fiducials=_mean_places(camera, block.fiducials.mark, scans, block.fiducials.xy))


def _calibrated(block: Contents, camera: Camera, rows: np.ndarray) -> np.ndarray:
    photo, marks = block.photos.names[block.fiducials.photo[rows[0]]], block.fiducials.mark.take(rows)
    for mark in (mark for mark in marks if mark not in camera.fiducials):
        mend = choices(mark, camera.fiducials)
        raise InputError(f"photo {shown(photo)} has the fiducial mark {shown(mark)}, and its camera has none; {mend}")
    places = np.array([camera.fiducials[mark] for mark in marks])
    if not (spans_a_plane(places, _ON_A_LINE) and spans_a_plane(block.fiducials.xy[rows], _ON_A_LINE)):
        raise InputError(f"photo {shown(photo)} needs three fiducial marks that are not on a line; measure more")
    return places


def orient(block: Contents, removes: bool = True) -> Interior:
    """`removes` says whether wrong marks are left out of the fit, or only named."""
    table, count, cameras = block.fiducials, len(block.photos), dict(block.cameras)
    camera_from_scan, rms, undecided = np.full((count, 2, 3), np.nan), np.full(count, np.nan), np.zeros(count, bool)
    residuals, wrong = np.zeros((len(table), 2)), np.zeros(len(table), bool)
    order = np.argsort(table.photo, kind="stable")
    photos, firsts = np.unique(table.photo[order], return_index=True)
    rows_of = dict(zip(photos.tolist(), np.split(order, firsts[1:]), strict=False))
    for number, (name, camera) in enumerate(block.cameras.items()):
        if not (own := photos[block.photos.camera[photos] == number].tolist()):
            continue
        cameras[name] = camera = _certified(name, camera, block, [rows_of[photo] for photo in own])
        pairs = [(_calibrated(block, camera, rows_of[photo]), table.xy[rows_of[photo]]) for photo in own]
        sigma = max(block.sigma_image, float(np.median([_sigma_without_the_worst(*pair) for pair in pairs])))
        strains = np.array([strain_of(_fit(*pair, np.ones(len(pair[0]), bool)).scan_from_camera) for pair in pairs])
        strain = max(_STRAIN, float(np.quantile(strains, 0.5, method="lower")) * (len(own) > 1))
        for photo, (calibrated, measured) in zip(own, pairs, strict=True):
            rows, agreeing = rows_of[photo], _agreeing(calibrated, measured, sigma, strain)
            undecided[photo], wrong[rows] = agreeing is None, agreeing is not None and ~agreeing
            used = ~(wrong[rows] & removes)
            scan_from_camera, residuals[rows], _ = _fit(calibrated, measured, used)
            if not scale_of(scan_from_camera) > 0:
                scan = shown(block.photos.names[photo])
                raise InputError(f"the fiducial marks of {scan} fit no scan; check their names")
            camera_from_scan[photo] = inverted(scan_from_camera)
            rms[photo] = np.sqrt(np.mean(residuals[rows[used]] ** 2))
    return Interior(cameras, camera_from_scan, rms, undecided, residuals, wrong, ~(wrong & removes))
