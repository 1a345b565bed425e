"""The adjusted block: the input with the adjusted values as its start values, and without what was removed."""

from dataclasses import fields, replace

import numpy as np

from blocks.block import Block, Observations
from bundle.model.survey import CONTROL
from bundle.quality import marks
from bundle.results import tables


def adjusted_block(outcome: tables.Outcome) -> Block:
    problem, block, values = outcome.problem, outcome.problem.unknowns.block, outcome.problem.values
    selection, survey = problem.unknowns.selection, problem.survey
    position, rotation = np.full((len(block.photos), 3), np.nan), np.full((len(block.photos), 3, 3), np.nan)
    position[selection.photos], rotation[selection.photos], _ = tables.orientations(problem)
    points = np.full((len(block.points), 3), np.nan)
    for bucket in outcome.collection.points.numbers():
        arrays = outcome.collection.points.get(bucket)
        points[arrays["point"]] = arrays["position"]
    cameras = {
        name: replace(
            camera,
            parameters={
                **camera.parameters,
                **{key: float(row[camera.definition.parameters.index(key)]) for key in camera.estimate},
            },
        )
        for (name, camera), row in zip(block.cameras.items(), values.cameras, strict=True)
    }
    observations, notes = block.observations, outcome.collection.notes
    if len(gone := notes["row"][notes["note"][:, marks.ACTION] != marks.REPORTED]):
        columns = (getattr(observations, item.name) for item in fields(observations))
        observations = Observations(
            *(None if column is None else np.delete(column[:], gone, axis=0) for column in columns)
        )
    surveyed, flown, turned = (
        block.control.position.copy(),
        block.navigation.position.copy(),
        block.navigation.attitude.copy(),
    )
    for row in np.flatnonzero(problem.weights.used == 0):
        kind, owner = survey.kind[row], survey.owner[row]
        (surveyed, flown, turned)[kind][
            selection.anchors.control[owner] if kind == CONTROL else owner, survey.component[row]
        ] = np.nan
    lever_arm, boresight = tuple(values.lever_arm[0].tolist()), tuple(values.boresight[0].tolist())
    return replace(
        block,
        cameras=cameras,
        photos=replace(block.photos, position=position, rotation=rotation),
        points=replace(block.points, position=points),
        observations=observations,
        control=replace(block.control, position=surveyed),
        navigation=replace(block.navigation, position=flown, attitude=turned, lever_arm=lever_arm, boresight=boresight),
        notes=(),
    )
