"""Findings on what was set aside, and on what is used although it is weak or odd."""

import numpy as np

from blocks.block import Block
from bundle.causes.rigs import held_offsets
from bundle.findings import Code, Finding, Severity, subjects_at
from bundle.model.selection import SetAside
from bundle.model.survey import Survey
from bundle.wording import counted

_FEW_POINTS = 9


def set_aside(survey: Survey) -> list[SetAside]:
    """What takes no part from the outset."""
    of_kinds = (entry for kind in survey.kinds for entry in kind.set_aside())
    return [entry for entry in (*survey.setting.selection.set_aside, *of_kinds) if len(entry.names)]


def describe_selection(survey: Survey) -> list[Finding]:
    block, selection = survey.setting.block, survey.setting.selection
    findings = [entry.finding() for entry in set_aside(survey)]
    navigated = np.isin(selection.station, selection.station_of(block.navigation.photo))
    few = np.bincount(selection.station, selection.measurements)[selection.station] < _FEW_POINTS
    if len(weak := selection.photos[few & ~navigated]):
        statement = (
            f"A blunder is hard to find in a photo with fewer than {_FEW_POINTS} points, and there "
            f"{'is' if len(weak) == 1 else 'are'} {len(weak):,}: {block.photos.names.listing(weak)}."
        )
        findings.append(
            Finding(Code.FEW_POINTS, Severity.WARNING, statement, subjects=subjects_at(block.photos.names, weak))
        )
    return [*findings, *held_offsets(survey), *_outside_frames(block)]


def odd_cameras(block: Block) -> list[Finding]:
    """A field of view that no ordinary lens has shows a focal length, or measurements, in another unit."""
    batch = next((batch for _, batch in block.observations.batches(20_000)), None)
    if batch is None:
        return []
    findings, cameras, of_rows = [], list(block.cameras.items()), block.photos.camera[batch.photo]
    for number in np.flatnonzero(np.bincount(of_rows) >= 8)[:3]:
        name, camera = cameras[number]
        rays = camera.directions(batch.xy[of_rows == number][:500])
        angle = np.degrees(np.median(np.nan_to_num(np.arctan2(np.hypot(*rays[:, :2].T), -rays[:, 2]))))
        if not (0.5 < angle < 80 or camera.definition.all_round):
            statement = (
                f"With camera {name} as it is given, the measurements lie about {angle:.3g} degrees from its axis."
            )
            remedy = (
                "Check the units: f must be in those of the measurements, or in mm with pixel_size, width and height."
            )
            findings.append(Finding(Code.CAMERA_UNITS, Severity.WARNING, statement, remedy, (name,)))
    return findings


def _outside_frames(block: Block) -> list[Finding]:
    everywhere = (-np.inf, -np.inf, np.inf, np.inf)
    frames = np.array([camera.frame or everywhere for camera in block.cameras.values()], float)
    count, worst, example, concerned = 0, 0.0, "", np.zeros(len(block.photos), bool)
    for _, batch in block.observations.batches():
        x, y = batch.xy[:, 0], batch.xy[:, 1]
        (left, top), (right, bottom) = frames[:, :2].max(axis=0), frames[:, 2:].min(axis=0)
        rows = np.flatnonzero((x < left) | (x > right) | (y < top) | (y > bottom))
        own = frames[block.photos.camera[batch.photo[rows]]]
        beyond = np.maximum(own[:, :2] - batch.xy[rows], batch.xy[rows] - own[:, 2:]).max(axis=1, initial=0.0)
        count += int(np.count_nonzero(beyond))
        concerned[batch.photo[rows[beyond > 0]]] = True
        if beyond.max(initial=0.0) > worst:
            row, worst = rows[beyond.argmax()], beyond.max()
            example = f"point {block.points.names[batch.point[row]]} in photo {block.photos.names[batch.photo[row]]}"
    if count == 0:
        return []
    statement = (
        f"{counted(count, 'measurement')} outside the image's frame {'was' if count == 1 else 'were'} used; the "
        f"farthest, by {worst:.3g}, is {example}."
    )
    remedy = "If there are many, check the camera's width and height."
    photos = subjects_at(block.photos.names, np.flatnonzero(concerned))
    return [Finding(Code.OUTSIDE_FRAME, Severity.WARNING, statement, remedy, photos)]
