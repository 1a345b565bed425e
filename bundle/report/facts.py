"""All that the page is made from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.names import Names
from bundle.findings import Finding
from bundle.report.digest import Fit, Sites, gather_fit, gather_sites
from bundle.report.scene import Scene, make_scene
from bundle.results.accuracy import removed_coordinates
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

    @property
    def block(self) -> Block:
        return self.outcome.problem.block

    @property
    def statistics(self) -> bool:
        return self.outcome.tests is not None

    @property
    def tested(self) -> bool:
        return self.statistics and self.result.redundancy > 0

    @property
    def free(self) -> bool:
        return self.outcome.problem.selection.free_network

    @cached_property
    def findings(self) -> list[Finding]:
        return [Finding.of_shown(shown) for shown in self.result.findings]

    @cached_property
    def check(self) -> np.ndarray:
        """A mask of the result's control table, whose rows `errors` and `left_out` have too."""
        return self.result.control["role"] == "check"

    @cached_property
    def missed(self) -> np.ndarray:
        names = (self.summary["check_points"] or {}).get("missed", [])
        return Names(names).find(self.result.control["point"]) >= 0

    @cached_property
    def errors(self) -> np.ndarray:
        return self.result.control.array("dX", "dY", "dZ")

    @cached_property
    def left_out(self) -> np.ndarray:
        return self.result.control.array("loo_X", "loo_Y", "loo_Z")

    @cached_property
    def removed(self) -> np.ndarray:
        return removed_coordinates(self.result.control, self.result.blunders)

    def kept(self, errors: np.ndarray) -> np.ndarray:
        return np.where(self.removed, np.nan, errors)

    @cached_property
    def photo_sigma0(self) -> np.ndarray:
        """Each of the block's photos' own; NaN where its redundancy is too small to tell."""
        return np.sqrt(
            self.fit.photo_weighted / np.where(self.fit.photo_redundancy >= 1, self.fit.photo_redundancy, np.nan)
        )

    @property
    def hidden_share(self) -> float:
        return float(self.fit.site_hidden.sum() / max(self.fit.site_count.sum(), 1))

    def image_rms(self, camera: int | None = None) -> float:
        """Of one coordinate, in the photos of one camera or of all."""
        own = slice(None) if camera is None else self.block.photos.camera == camera
        return float(np.sqrt(self.fit.photo_squares[own].sum() / max(2 * self.fit.photo_count[own].sum(), 1)))


def gather(result: Tabulated, outcome: Outcome) -> Facts:
    summary, scene = result.summary, make_scene(result, outcome)
    sites = gather_sites(outcome, scene, summary["points"])
    return Facts(result, outcome, summary, scene, sites, gather_fit(outcome, scene, sites))
