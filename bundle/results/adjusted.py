"""The adjusted block: the input with the adjusted values as its start values, and without what was removed."""

from dataclasses import replace

import numpy as np

from blocks.block import Block, Observations
from bundle.model.survey import Survey
from bundle.precision.assumed import with_estimated_sigmas
from bundle.results.outcome import Outcome


def adjusted_block(outcome: Outcome) -> Block:
    problem, collection = outcome.problem, outcome.collection
    survey = Survey.of(replace(problem.survey.setting, block=with_estimated_sigmas(problem, problem.block)))
    block = problem.unknowns.written_into(survey.setting.block, problem.values)
    block = survey.without(block, ~problem.weights.marks.in_use)
    points = np.full((len(block.points), 3), np.nan)
    for bucket in collection.points.numbers():
        arrays = collection.points.get(bucket)
        points[arrays["point"]] = arrays["position"]
    observations, findings = block.observations, collection.found.findings
    if len(gone := findings.index[findings.removed]):
        columns = observations.columns().items()
        observations = Observations(**{name: np.delete(column[:], gone, axis=0) for name, column in columns})
    return replace(block, points=replace(block.points, position=points), observations=observations, notes=())
