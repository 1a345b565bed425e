"""Retained points. Their values are in the user's coordinates, in which control is observed and held."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from blocks.block import Block
from blocks.intersection import MISMATCH, consensus, directions, intersect
from bundle.model import initial, motions
from bundle.model.unknowns.kind import Unknown
from bundle.model.unknowns.station import Poses

_NO_BASE = 1e-4  # the least eigenvalue of Σ (I - d dᵀ) for two rays that meet at 0.8 degrees


class Points(Unknown):
    key, noun, table = "points", "point", "points"

    @property
    def free(self) -> np.ndarray:
        return self.setting.selection.retained.free

    @cached_property
    def names(self) -> Sequence[str]:
        return self.setting.block.points.names.take(self.setting.selection.retained.point).tolist()

    def start(self, local: Block) -> np.ndarray:
        return self.located(Poses(local.photos.position, local.photos.rotation).take(self.setting.selection.photos))

    def located(self, photos: Poses, by_rays_alone: bool = False) -> np.ndarray:
        """Where most of each point's rays meet, so that wrong control shows as such. What they leave open, the survey
        gives; and so it does a fixed coordinate, unless the point is wanted `by_rays_alone`.
        """
        selection, frame = self.setting.selection, self.setting.frame
        retained, rays = selection.retained, selection.retained.rays
        if len(rays.at) == 0:
            return retained.surveyed
        centres, rotation = photos.take(rays.photo)
        towards = directions(self.setting.block, selection.photos[rays.photo], rays.xy, rotation)
        agreeing = consensus(rays.at, len(retained), centres, towards, MISMATCH)[1]
        counts = agreeing | (2 * np.bincount(rays.at, agreeing) <= np.bincount(rays.at))[rays.at]
        at, centres, towards = rays.at[counts], centres[counts], towards[counts]
        normal, right = intersect(at, len(retained), centres, towards)
        surveyed = initial.to_local(frame, retained.surveyed)
        pull = np.where(np.isfinite(surveyed) & (np.linalg.eigvalsh(normal)[:, :1] < _NO_BASE), 1.0, 1e-12)
        right += pull * np.nan_to_num(surveyed)
        located = np.linalg.solve(normal + pull[:, None] * np.eye(3), right[:, :, None])[:, :, 0]
        behind = np.bincount(at, ((located[at] - centres) * towards).sum(axis=1) <= 0) > 0
        known = (~retained.free & (not by_rays_alone)) | (behind[:, None] & np.isfinite(retained.surveyed))
        return np.where(known, retained.surveyed, frame.from_local(located))

    def motions(self, values: np.ndarray) -> np.ndarray:
        if len(values) == 0:
            return np.zeros((0, 3, 7))
        local = self.setting.frame.to_local(values)
        return self.setting.frame.jacobian(local) @ motions.of_places(local)
