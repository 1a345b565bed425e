"""Bringing the navigation data onto a site grid, roughly. The adjustment then estimates what is left.

The block is first adjusted to its positions alone, and a similarity takes it onto the control. Its turn and scale make
a map projection, which becomes the block's system. So the earth's curvature and the grid's scale leave no error. An
error in that scale would go into the flying heights, so a sample is adjusted on the grid, and corrects it once.
"""

from dataclasses import replace

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from blocks.geodesy.definitions import EARTH_RADIUS
from blocks.geodesy.site_grid import NARROWEST_CONTROL, site_projection
from blocks.intersection import spans_a_plane
from bundle.causes.shape import Shape
from bundle.errors import refusal
from bundle.model import initial
from bundle.model.unknowns.site import ELEMENTS
from bundle.results.site import Calibration
from bundle.run.own_shape import shape_on_the_positions, site_of_a_sample
from bundle.run.state import State
from bundle.start.anchors import intersect_control
from bundle.start.similarity import Similarity, fit_similarity, radius

_MAP_SCALES = 2e-3  # no map or ground scale is farther from 1: UTM's is 1e-3, and a height of 4 km adds 6e-4


def calibrate(state: State) -> None:
    """Give the run the block on the site grid, which starts at the shape that its positions have given it."""
    block = state.block
    if np.isnan(block.navigation.position).all():
        raise InputError("a site calibration needs navigation positions; add them, or leave it out")
    shape = shape_on_the_positions(state)
    similarity, middle = _onto_the_control(shape), shape.position[shape.posed].mean(axis=0, keepdims=True)
    place, on_the_site = shape.frame.from_local(middle)[0], similarity.apply(middle)[0]
    axes = similarity.rotation @ shape.frame.north(middle)[0]
    photos = replace(
        block.photos, position=similarity.apply(shape.position), rotation=similarity.rotation @ shape.rotation
    )

    def take_up(turn: float, scale: float) -> None:
        crs = None if block.crs is None else _projection(block, place, on_the_site, turn, scale)
        state.site = Calibration(crs, place.tolist(), on_the_site.tolist(), turn, scale)
        state.block = replace(state.site.applied(block), photos=photos, points=replace(block.points, position=None))
        state.frame = initial.choose_frame(state.block)

    turn = float(np.arctan2(axes[0, 1] - axes[1, 0], axes[0, 0] + axes[1, 1]))
    take_up(turn, similarity.scale)
    left = dict(zip(ELEMENTS, site_of_a_sample(state).tolist(), strict=True))
    take_up(turn + left["turn"], similarity.scale * (1 + left["scale"]))


def _projection(block: Block, place: np.ndarray, on_the_site: np.ndarray, turn: float, scale: float) -> str:
    unit = next((one for one in (1.0, initial.FOOT) if abs(scale * one - 1) < _MAP_SCALES), 1 / scale)
    on_the_ellipsoid = unit * scale * (1 + unit * np.nanmedian(block.control.position[:, 2]) / EARTH_RADIUS)
    return site_projection(str(block.crs), place, on_the_site, turn, float(on_the_ellipsoid), unit)


def _onto_the_control(shape: Shape) -> Similarity:
    posed = shape.posed
    met = intersect_control(shape.block, shape.marks, shape.position, shape.rotation, radius(shape.position[posed]))
    pairs, known = met.pairs, np.isfinite(met.pairs.target)
    if known[:, 0].sum() < 2 or not spans_a_plane(pairs.source[known[:, 2], :2], NARROWEST_CONTROL):
        raise refusal(
            "The control does not determine a site calibration: that needs two points in plan, and three with heights "
            "that are not on a line. Add control, or give --navigation none."
        )
    fit = fit_similarity(pairs)
    if fit.mirrored:
        raise refusal(
            "The control is a mirror image of what the photos and their positions show. If the site grid has X to the "
            "north, exchange the columns, as with --control-columns point,Y,X,Z."
        )
    return fit.similarity
