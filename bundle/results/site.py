"""A site calibration as a run has found it, roughly before the adjustment and closely by it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blocks import geodesy, rotations
from blocks.block import Block
from blocks.geodesy.attitudes import turned_angles
from bundle.findings import Code, Finding, Severity
from bundle.model.unknowns.site import ELEMENTS
from bundle.wording import figure


@dataclass(frozen=True)
class Calibration:
    """The rough one. summary.json holds it."""

    crs: str | None
    """The site grid as a map projection; None if the positions have no system either."""
    place: list[float]
    on_the_site: list[float]
    """The middle of the photos, in the positions' system and on the site grid."""
    turn: float
    """Radians from true east, or from the positions' X axis, to the grid's, counterclockwise."""
    scale: float
    """Of the grid, in its units for a level metre or for one of the positions' units."""

    def applied(self, block: Block) -> Block:
        """The block, which is in its own system throughout, with its navigation data on the site grid."""
        flown, place = block.navigation, np.array([self.place])
        if self.crs is None or block.crs is None:
            turn = rotations.from_vector(np.array([0.0, 0.0, -self.turn]))
            to_matrix = rotations.from_opk if flown.convention == "opk" else rotations.from_rph
            to_angles = rotations.to_opk if flown.convention == "opk" else rotations.to_rph
            attitude = np.where(
                np.isnan(flown.attitude), np.nan, to_angles(turn @ to_matrix(np.nan_to_num(flown.attitude)))
            )
            position = self._turned(flown.position - place, turn) + self.on_the_site
            velocity = None if flown.velocity is None else self._turned(flown.velocity, turn)
            sigma = self.scale * flown.sigma_position
            flown = replace(flown, position=position, sigma_position=sigma, attitude=attitude, velocity=velocity)
            return replace(block, navigation=flown)
        if flown.convention == "opk":
            places = np.where(np.isnan(flown.position).any(axis=1, keepdims=True), place, flown.position)
            flown = replace(flown, attitude=turned_angles(flown.attitude, places, block.crs, self.crs))
        nowhere = replace(block.photos, position=np.full_like(block.photos.position, np.nan))
        on_the_grid = replace(block, crs=self.crs, geoid=None, navigation=replace(flown, crs=block.crs), photos=nowhere)
        flown = geodesy.to_block_system(on_the_grid).navigation
        rise = self.on_the_site[2] - geodesy.convert(place, block.crs, self.crs)[0, 2]
        return replace(
            block, crs=self.crs, geoid=None, navigation=replace(flown, position=flown.position + np.array([0, 0, rise]))
        )

    def _turned(self, vectors: np.ndarray, turn: np.ndarray) -> np.ndarray:
        """A height that is not known leaves the plan known, and the other way round."""
        return self.scale * np.column_stack([vectors[:, :2] @ turn[:2, :2].T, vectors[:, 2]])

    def refined(self, values: np.ndarray, sigmas: np.ndarray, angle: float) -> dict[str, Any]:
        """With the `Site` that the adjustment has found added. `angle` is the user's unit, in radians."""
        shift, (turn, scale, *slopes) = values[:3], values[3:]
        totals = [*(self.on_the_site + shift), (self.turn + turn) / angle, self.scale * (1 + scale), *slopes]
        spreads = sigmas * (1, 1, 1, 1 / angle, self.scale, 1, 1)
        found = {
            name: {"value": total, "sigma": sigma} for name, total, sigma in zip(ELEMENTS, totals, spreads, strict=True)
        }
        return {"start": vars(self)} | found


def told(refined: dict[str, Any], angles: str) -> Finding:
    turn, scale = refined["turn"], refined["scale"]
    slope = np.hypot(refined["slope_X"]["value"], refined["slope_Y"]["value"])
    statement = (
        f"The results are on the control's site grid, and the positions were calibrated to it. It is turned by "
        f"{turn['value']:.4f} {angles}, has the scale {scale['value']:.6f}, and its heights slope by "
        f"{figure(1e6 * slope)} parts in a million against theirs."
    )
    return Finding(Code.SITE_CALIBRATION, Severity.NOTE, statement)
