"""The model of the image noise that a run has found, as summary.json and the report show it."""

from dataclasses import replace
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.film import Rectified
from bundle.model.losses import SQUARES, TAIL
from bundle.model.problem import Problem
from bundle.model.rays.subblock import Subblock

_LITTLE = 0.5  # a weight


def _counts(subblock: Subblock, classes: int) -> np.ndarray:
    """The rays in use of each class, and then of all that have little weight."""
    live, own = subblock.live, subblock.measurements.noise_class
    counts = np.bincount(own[live], minlength=classes) if len(own) else [live.sum()] + [0] * (classes - 1)
    return np.append(counts, np.count_nonzero(subblock.linearised.scale[live] ** 2 < _LITTLE))


def noise_model(problem: Problem) -> dict[str, Any]:
    weights, classes = problem.weights, problem.noise_classes
    model: dict[str, Any] = dict.fromkeys(("degrees_of_freedom", "width", "below_half_weight", "allowance"))
    model["width"] = None if weights.loss == SQUARES else weights.widths.image
    if weights.loss != TAIL and len(weights.noise.factors) == 0:
        return model | {"classes": []}
    *counts, little = np.sum(problem.each(_counts, lambda k: (len(classes),)), axis=0).tolist()
    if weights.loss == TAIL:
        figures = weights.noise.degrees, weights.widths.image, little / sum(counts), weights.noise.allowance
        model = dict(zip(model, figures, strict=True))
    cameras = list(problem.block.cameras) if classes.cameras > 1 else [None]
    entries = [
        {"camera": cameras[at // classes.kinds], "kind": classes.name_of_kind(at % classes.kinds)}
        | {"measurements": counts[at], "sigma_factor": factor}
        for at, factor in enumerate(weights.noise.factors.tolist())
    ]
    return model | {"classes": [entry for entry in entries if entry["measurements"]]}


def _as_used(subblock: Subblock) -> tuple[np.ndarray, ...]:
    relative = (
        np.where(subblock.live, subblock.linearised.scale, 1.0) * subblock.weights() / subblock.measurements.weight
    )
    return subblock.origin.row, subblock.rays().xy, relative


def as_adjusted(problem: Problem, film: Rectified | None) -> Block:
    """The block with its observations as they were corrected, and their sigmas as they were weighted. The measurements
    of film are in the scans' pixels again.
    """
    block, weights, own, survey = problem.block, problem.weights, problem.block.observations, problem.now.survey
    for kind, rows in problem.survey:
        value = kind.stated.value.copy()
        sigma = kind.stated.sigma * weights.factors.survey[survey.survey.kind[rows.start]]
        value[kind.rows] -= weights.corrections.survey[rows] if len(weights.corrections.survey) else 0.0
        sigma[kind.rows] /= np.where(survey.in_use[rows], survey.scale[rows], 1.0)
        block = kind.restated(block, value, sigma)
    factors, xy = np.full(len(own), weights.factors.image), np.array(own.xy[:])
    for used, corrected, relative in problem.each(_as_used):
        xy[used], factors[used] = corrected, 1 / relative
    if film is not None:
        own = film.given.observations
        xy = own.xy[:] + np.einsum("nij,nj->ni", film.to_scans[own.photo[:]], xy - film.block.observations.xy[:])
    if weights.loss != SQUARES or len(weights.noise.factors):
        own = own.with_columns(["sigma"], block.sigma_image)
    scaled = {name: factors * column[:] for name, column in own.columns().items() if name.startswith("sigma")}
    return replace(
        block, sigma_image=weights.factors.image * block.sigma_image, observations=replace(own, xy=xy, **scaled)
    )
