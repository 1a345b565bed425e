"""The adjusted block: the input with the adjusted values as its start values and the mends as its settings, and without
what was removed.
"""

from dataclasses import replace

import numpy as np

from blocks.block import Block, Observations
from bundle.causes.focal_length import released
from bundle.hypotheses.descriptions import ADDED_TO
from bundle.hypotheses.mends import mended
from bundle.model.survey import Survey
from bundle.noise.model import with_estimated_sigmas
from bundle.results.deformation import Deformation, described
from bundle.results.outcome import Outcome


def adjusted_block(outcome: Outcome) -> Block:
    problem, collection = outcome.problem, outcome.collection
    survey = Survey.of(replace(problem.survey.setting, block=with_estimated_sigmas(problem, problem.block)))
    values = problem.values
    for one in (one for one in outcome.mends if one.effect.name in ADDED_TO):
        kind = ADDED_TO[one.effect.name]
        values = values.changed(kind, one.values[None] * problem.unknowns[kind].unit)
    block = survey.without(problem.unknowns.written_into(survey.setting.block, values), ~problem.weights.marks.in_use)
    block = mended(block, (one.mend for one in outcome.mends if not one.mend.is_of_the_cameras))
    block = released(block, outcome.given)
    block = block if outcome.film is None else outcome.film.as_scanned(block)
    points = np.full((len(block.points), 3), np.nan)
    for bucket in collection.points.numbers():
        arrays = collection.points.get(bucket)
        points[arrays["point"]] = arrays["position"]
    observations, findings = block.observations, collection.found.findings
    if len(gone := findings.index[findings.removed]):
        columns = observations.columns().items()
        observations = Observations(**{name: np.delete(column[:], gone, axis=0) for name, column in columns})
    block = replace(block, deformation=Deformation.of(described(problem)), notes=())
    return replace(block, points=replace(block.points, position=points), observations=observations)
