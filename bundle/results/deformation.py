"""The warps that a run took off the measurements, as its result keeps them for the exports."""

from typing import Any

import numpy as np

from blocks.block import Block
from bundle.model.problem import Problem
from bundle.model.rays.warping import FRAME, TERMS, unwarp
from bundle.model.sequence import flights_of


def described(problem: Problem) -> list[dict[str, Any]]:
    """For summary.json: the warp of each camera, and then those of the flights that have their own."""
    warps, coefficients, names = problem.warps, problem.weights.corrections.warps, list(problem.block.cameras)
    if not coefficients.any():
        return []
    owners = [*((at, None) for at in range(len(warps.cameras))), *warps.flights]
    return [
        {"camera": names[warps.cameras[at]], "flight": flight, "frame": row[:FRAME], "terms": row[FRAME:]}
        for (at, flight), row in zip(owners, warps.table(coefficients)[1].tolist(), strict=True)
        if any(row[FRAME:])
    ]


class Deformation:
    """What `Block.deformation` holds."""

    def __init__(self, entries: list[dict[str, Any]]) -> None:
        self.owners = [(one["camera"], one["flight"]) for one in entries]
        self.warps = np.array([[*one["frame"], *one["terms"]] for one in entries], float).reshape(-1, FRAME + TERMS)

    @staticmethod
    def of(entries: list[dict[str, Any]]) -> "Deformation | None":
        return Deformation(entries) if entries else None

    def __call__(self, block: Block) -> np.ndarray:
        posed = np.flatnonzero(np.isfinite(block.photos.position[:, 0]))
        flown, flights = flights_of(block, posed)
        of_camera, of_flight = np.array(list(block.cameras))[block.photos.camera[posed]], np.array(flights)[flown]
        warp, warps = np.full(len(block.photos), -1), self.warps.copy()
        for at, (camera, flight) in enumerate(self.owners):
            warp[posed[(of_camera == camera) & (flight is None or of_flight == flight)]] = at
            # The frame that scans are brought into just holds their measurements, so its centre moves with those.
            if camera in block.cameras and (frame := block.cameras[camera].frame) is not None:
                warps[at, :2] = np.reshape(frame, (2, 2)).mean(axis=0)
        rows = block.observations
        unwarp(rows.photo, np.ascontiguousarray(rows.xy), warp, warps, corrected := np.empty(rows.xy.shape))
        return corrected
