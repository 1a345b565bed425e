"""All that the page is made from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.names import Names
from bundle.report.digest import Fit, Sites, gather_fit, gather_sites
from bundle.report.scene import Scene, make_scene
from bundle.results.outcome import Outcome
from bundle.results.tabulated import Tabulated


@dataclass(frozen=True, eq=False)
class Facts:
    result: Tabulated
    outcome: Outcome
    summary: dict[str, Any]
    scene: Scene
    sites: Sites
    fit: Fit
    table_format: str

    def file(self, table: str) -> str:
        """The name of a table's file in the result folder."""
        return f"{table}.{self.table_format}"

    @property
    def block(self) -> Block:
        return self.outcome.problem.block

    @property
    def statistics(self) -> bool:
        return self.outcome.tests is not None

    @property
    def modelled(self) -> bool:
        """Whether the standard deviations allow for systematic errors."""
        return self.outcome.doubt is not None

    @property
    def tested(self) -> bool:
        return self.statistics and self.result.redundancy > 0

    @property
    def free(self) -> bool:
        return self.outcome.problem.selection.free_network

    @cached_property
    def check(self) -> np.ndarray:
        """A mask of the result's control table, whose rows `errors` and `left_out` have too."""
        return self.result.control["role"] == "check"

    @cached_property
    def errors(self) -> np.ndarray:
        return self.result.control.array("dX", "dY", "dZ")

    @cached_property
    def left_out(self) -> np.ndarray:
        return self.result.control.array("loo_X", "loo_Y", "loo_Z")

    @cached_property
    def removed(self) -> np.ndarray:
        """The control coordinates that were taken out. Their errors would swamp every mean and every map."""
        table, mask = self.result.blunders, np.zeros(self.errors.shape, bool)
        gone = (table["kind"] == "control") & (table["action"] == "removed")
        rows = Names(self.result.control["point"]).find(table["point"][gone])
        axes = np.array(["XYZ".index(axis) for axis in table["component"][gone]], int)
        mask[rows[rows >= 0], axes[rows >= 0]] = True
        return mask

    def kept(self, errors: np.ndarray) -> np.ndarray:
        return np.where(self.removed, np.nan, errors)

    @cached_property
    def far_off(self) -> np.ndarray:
        """The check points' errors that neither the adjustment's precision nor the survey's explains."""
        table, control = self.result.control, self.block.control
        stated = np.nan_to_num(control.sigma[control.names.find(table["point"])])
        allowed = self.outcome.critical * np.hypot(table.array("sigma_X", "sigma_Y", "sigma_Z"), stated)
        return (np.abs(self.errors) > allowed) & self.check[:, None] & (not self.free)

    @cached_property
    def photo_sigma0(self) -> np.ndarray:
        """Each of the block's photos' own; NaN where its redundancy is too small to tell."""
        return np.sqrt(
            self.fit.photo_weighted / np.where(self.fit.photo_redundancy >= 1, self.fit.photo_redundancy, np.nan)
        )

    @property
    def hidden_share(self) -> float:
        return float(self.fit.site_hidden.sum() / max(self.fit.site_count.sum(), 1))

    def image_rms(self, camera: int) -> float:
        """Of one coordinate."""
        own = self.block.photos.camera == camera
        return float(np.sqrt(self.fit.photo_squares[own].sum() / max(2 * self.fit.photo_count[own].sum(), 1)))

    def systematic_cells(self, camera: int) -> np.ndarray:
        """Where the mean residual is one that chance gives once in a thousand: χ² with two degrees of freedom."""
        count, x, y, xx, yy = self.fit.planes[camera]
        return (count >= 5) & (x**2 / np.maximum(xx, 1e-300) + y**2 / np.maximum(yy, 1e-300) > 13.82)


def gather(result: Tabulated, outcome: Outcome, table_format: str = "csv") -> Facts:
    summary, scene = result.summary, make_scene(result, outcome)
    sites = gather_sites(outcome, scene, summary["points"])
    return Facts(result, outcome, summary, scene, sites, gather_fit(outcome, scene, sites), table_format)
