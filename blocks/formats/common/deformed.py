"""An adjusted block for other programs, none of which knows the deformation of its images.

The poses go with the corrected measurements. So each camera takes up what its model can of the deformation, and the
measurements are freed of the rest.
"""

from dataclasses import replace

import numpy as np

from blocks.block import Block
from blocks.cameras import exchange
from blocks.film import rectify
from blocks.formats.common import export

_USUAL_TERMS = ("f", "fx", "fy", "x0", "y0", "cx", "cy", "k1", "k2", "k3", "p1", "p2", "b1", "b2")
_MOST_FITTED = 5_000  # measurements of a camera


def _account(as_measured: Block, freed: np.ndarray) -> str:
    """The rest stays in the images, where it moves whatever is measured anew."""
    every, rows = np.ones(len(as_measured.points), bool), as_measured.observations
    with np.errstate(invalid="ignore"):
        with_the_rest = export.intersect(as_measured, every)
        without = export.intersect(replace(as_measured, observations=replace(rows, xy=freed)), every)
    plan, height = export.usual_moves(with_the_rest - without)
    return (
        "The cameras were fitted to take up the deformation that the run found in the images, and the measurements "
        f"were freed of the rest. In the images, that rest moves {export.USUAL:.0%} of the points by under "
        f"{plan:.3f} in plan and {height:.3f} in height."
    )


def without_deformation(block: Block) -> tuple[Block, list[str]]:
    if block.deformation is None:
        return block, []
    given = export.in_memory(block)
    framed = given if (film := rectify(given)) is None else film.block
    rows, corrected = framed.observations, block.deformation(framed)
    freed, fitted, cameras = corrected.copy(), dict(framed.cameras), dict(given.cameras)
    of_cameras = export.groups(framed.photos.camera[rows.photo], len(cameras))
    for (name, camera), own in zip(framed.cameras.items(), of_cameras, strict=True):
        own = own[(corrected[own] != rows.xy[own]).any(axis=1)]
        rays = camera.directions(corrected[own])
        own, rays = own[usable := np.isfinite(rays).all(axis=1)], rays[usable]
        if len(own) == 0:
            continue
        terms = [term for term in camera.definition.parameters if term in _USUAL_TERMS]
        step = 1 + len(own) // _MOST_FITTED
        fitted[name] = exchange.fit(camera, terms, rays[::step], rows.xy[own[::step]])
        cameras[name] = cameras[name].moved_to({term: fitted[name].value(term) for term in terms})
        freed[own] = fitted[name].project(rays)
    moves = freed - rows.xy if film is None else np.einsum("nij,nj->ni", film.to_scans[rows.photo], freed - rows.xy)
    measured = replace(given.observations, xy=given.observations.xy + moves)
    account = _account(replace(framed, cameras=fitted), freed)
    return replace(given, cameras=cameras, observations=measured, deformation=None), [account]
