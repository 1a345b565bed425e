"""Start values for a block with rigs: every photo gets the pose of its station and its camera's offset.

What the given poses tell is taken by consensus. For the rest, the photos of one leading camera of each rig are oriented
as any block is. That gives the stations, the other heads' rays give their offsets, and a station at which the leading
camera has no photo is resected from another.
"""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from blocks import rotations
from blocks.block import Block, Observations, Photos
from blocks.rigs import Head, heads_of, is_head, with_offsets
from bundle.findings import Code, Finding, Severity, has, subjects_at
from bundle.model.observations.catalogue import claims_of
from bundle.model.poses import Poses, differences
from bundle.start.anchors import complete, given_poses
from bundle.start.consensus import Assembly, no_poses, typical_step
from bundle.start.terms import MIRRORED, Adjust
from bundle.start.ties import Ties, gather
from bundle.wording import counted

if TYPE_CHECKING:
    from bundle.start.heads import Search

_ENOUGH = 30  # points in a photo, to orient it by themselves
_AT_SCALE = 0.05  # start values whose scale is off by less than this share are left to the adjustment
_TELLING_BASE = 0.05  # of a step between stations: start values say little of the length of a shorter offset


class _Start:
    """The modules that search are imported when used, so that complete start values load no kernel."""

    def __init__(self, block: Block, adjust: Adjust) -> None:
        self.block, self.adjust, self.assembly = block, adjust, Assembly.of(block)
        self.given, self.findings = Poses(*given_poses(block)), list[Finding]()
        self.heads = heads_of(block.rigs, block.cameras)
        self.is_arbitrary = False
        """Whether the stations were oriented with nothing to place them on."""
        self.unplaced = np.zeros(0, np.int64), no_poses(0)
        """The leading photos of further such parts, with their poses. The heads may tie those to the rest."""

    @cached_property
    def ties(self) -> Ties:
        return gather(self.block)

    @cached_property
    def measurements(self) -> np.ndarray:
        """Of each camera."""
        of_photos = np.bincount(self.block.observations.photo, minlength=len(self.block.photos))
        return np.bincount(self.block.photos.camera, of_photos, len(self.block.cameras))

    def search(self, camera: int, by_leaders: bool = False) -> "Search":
        """With `by_leaders`, the other heads' offsets are in doubt too, and must not vouch for this one."""
        from bundle.start.heads import Search

        return Search(self.ties, self.assembly, camera, self.leaders if by_leaders else True)

    def take_given_poses(self) -> None:
        assembly, navigation = self.assembly, self.block.navigation
        if (misfits := assembly.take_up(self.given)).any() and (labels := self.block.photos.station) is not None:
            stations = np.flatnonzero(misfits)[np.unique(assembly.station[misfits], return_index=True)[1]]
            self.findings.append(
                Finding(
                    Code.RIG_STATION,
                    Severity.WARNING,
                    f"By the start values, {counted(len(stations), 'station')} did not fit the rig: "
                    f"{labels.listing(stations)} (photos {self.block.photos.names.listing(misfits)}).",
                    "Those photos were started from their stations instead; check that they were taken there.",
                    subjects_at(self.block.photos.names, np.flatnonzero(misfits)),
                )
            )
        # Any photo's position, and an attitude that was observed beside a head, are those of the station.
        placed = np.isfinite(self.given.position[:, 0]) & ~assembly.has_pose[assembly.station]
        assembly.stations.position[assembly.station[placed]] = self.given.position[placed]
        rows = is_head(self.block)[navigation.photo] & ~assembly.has_pose[assembly.station[navigation.photo]]
        observed = rotations.from_opk(navigation.attitude[rows]) @ rotations.from_opk(np.array(navigation.boresight))
        assembly.stations.rotation[assembly.station[navigation.photo[rows]]] = observed
        self.assembly.take_up(self.given)

    def leading_photos(self) -> np.ndarray:
        return np.flatnonzero(self.leaders[self.assembly.camera])

    @cached_property
    def leaders(self) -> np.ndarray:
        """A mask of the loose cameras, and of the camera of each rig whose own tie points hold most of its photos
        together. One whose offset is known counts double, since the others need not be found relative to it.
        """
        from bundle.start.review import largest_group

        assembly, leads = self.assembly, self.assembly.reference < 0
        for reference in np.unique(assembly.reference[~leads]):
            cameras = np.flatnonzero(assembly.reference == reference)
            own = assembly.camera == cameras[:, None]
            together = np.array([largest_group(self.ties, photos).sum() for photos in own])
            enough = np.minimum(self.measurements[cameras] / np.maximum(_ENOUGH * own.sum(axis=1), 1), 1)
            merit = together * enough * (1 + assembly.has_offset[cameras]) + 0.5 * (cameras == reference)
            leads[cameras[merit.argmax()]] = True
        return leads

    def block_of(self, photos: np.ndarray) -> Block:
        """Some photos by themselves, at most one of each station, with what is known of their stations."""
        block, assembly, old = self.block, self.assembly, self.block.photos
        number, of_station = np.full(len(old), -1, np.int32), np.full(len(assembly.has_pose), -1, np.int32)
        number[photos] = of_station[assembly.station[photos]] = np.arange(len(photos))
        position, rotation = assembly.photos.take(photos)
        position = np.where(np.isnan(position), assembly.stations.position[assembly.station[photos]], position)
        strip = None if old.strip is None else old.strip.take(photos)
        rows = block.observations.take(number[block.observations.photo] >= 0)
        navigated = of_station[assembly.station[block.navigation.photo]]
        columns = {
            name: own[navigated >= 0] for name, own in vars(block.navigation).items() if isinstance(own, np.ndarray)
        }
        columns |= {"photo": navigated[navigated >= 0], "attitude": columns["attitude"] * np.nan}
        return replace(
            block,
            rigs={},
            photos=Photos(old.names.take(photos), old.camera[photos], position, rotation, strip),
            observations=Observations(number[rows.photo], rows.point, rows.xy),
            navigation=replace(block.navigation, **columns),
        )

    def take_poses_of(self, photos: np.ndarray, found: Poses) -> None:
        poses = no_poses(len(self.block.photos))
        poses.position[photos], poses.rotation[photos] = found
        self.assembly.take_up(poses)

    def orient_stations(self) -> None:
        """While the leading camera's offset is not known, the stations of its rig are taken to be its own poses."""
        from bundle.start import missing

        assembly, photos = self.assembly, self.leading_photos()
        stated = Poses(assembly.offsets.position.copy(), assembly.offsets.rotation.copy())
        unplaced = [camera for camera in np.unique(assembly.camera[photos]).tolist() if not assembly.has_offset[camera]]
        for camera in unplaced:
            if (offset := self.search(camera).offset()) is not None:
                assembly.put_offset(camera, offset)
        unplaced = [camera for camera in unplaced if not assembly.has_offset[camera]]
        for camera in unplaced:
            own = assembly.reference == assembly.reference[camera]
            assembly.offsets.position[own], assembly.offsets.rotation[own] = np.nan, np.nan
            assembly.offsets.position[camera], assembly.offsets.rotation[camera] = 0.0, np.eye(3)
            assembly.stations.rotation[assembly.station[own[assembly.camera]]] = np.nan
        found, findings, loose = missing.fill_in_parts(self.block_of(photos), self.adjust)
        of_the_leaders = Code.START_VALUES, Code.NO_START_VALUES, Code.ARBITRARY_FRAME
        self.findings += [one for one in findings if one.code not in of_the_leaders]
        if has(findings, Code.START_VALUES):
            statement = "Start values for the rigs' stations were found from the measurements."
            self.findings.append(Finding(Code.START_VALUES, Severity.NOTE, statement))
        poses = Poses(found.photos.position, found.photos.rotation)
        placed = complete(*poses)
        for part in loose:
            placed[part] = False
        if loose and not placed.any():
            placed[max(loose, key=len)] = True
            self.is_arbitrary = True
        self.take_poses_of(photos[placed], poses.take(placed))
        self.unplaced = photos[~placed], poses.take(~placed)
        for camera in unplaced:
            self.follow()
            self._refer_to_the_reference(assembly.reference == assembly.reference[camera], stated)

    def _refer_to_the_reference(self, own: np.ndarray, stated: Poses) -> None:
        """Change the frame of the rig with the cameras in a mask, by one whose offset is both stated and found."""
        assembly = self.assembly
        for camera in np.flatnonzero(own & complete(*stated) & assembly.has_offset)[:1, None]:
            change = assembly.offsets.take(camera).then(stated.take(camera).inverse())
            stations = np.unique(assembly.station[own[assembly.camera]])
            moved = assembly.stations.take(stations).then(change.take(0 * stations))
            assembly.stations.position[stations], assembly.stations.rotation[stations] = moved
            found = change.inverse().take(np.zeros(own.sum(), int)).then(assembly.offsets.take(own))
            for offsets, given, new in zip(assembly.offsets, stated.take(own), found, strict=True):
                offsets[own] = np.where(np.isnan(given), new, given)

    def follow(self) -> None:
        """Offsets from the stations, and further stations from the heads, for as long as there are new ones."""
        assembly, before = self.assembly, -1
        while before < (known := assembly.has_pose.sum() + assembly.has_offset.sum()):
            before = known
            for camera in np.flatnonzero(~assembly.has_offset).tolist():
                if (offset := self.search(camera).offset()) is not None:
                    assembly.put_offset(camera, offset)
            if not assembly.has_pose.all():
                self._resect_stations()

    def _resect_stations(self) -> None:
        from bundle.start import poses
        from bundle.start.placement import Solution, known_points, resect_rest

        assembly, (position, rotation) = self.assembly, self.assembly.photos
        found = poses.Poses(complete(position, rotation), position, rotation, known_points(self.block))
        resect_rest(self.ties, Solution(found, position[:, 0] * np.nan), assembly.stations.position[assembly.station])
        position[~found.oriented] = np.nan
        assembly.take_up(Poses(position, rotation))

    def take_scale(self) -> None:
        """Bring a free network to the scale of the longest offset that is a true length."""
        assembly = self.assembly
        lengths = {
            head.camera: np.linalg.norm(head.offset.position)
            for head in self.heads
            if head.offset.position and (self.is_arbitrary or head.offset.sigma_position is not None)
        }
        if not any(lengths.values()) or any(claim.on_the_map for claim in claims_of(self.block)):
            return
        camera = max(lengths, key=lambda camera: float(lengths[camera]))
        found = assembly.offset_by_consensus(camera, self.given) or self.search(camera, by_leaders=True).offset()
        length = 0.0 if found is None else np.linalg.norm(found.position)
        if (
            length > _TELLING_BASE * typical_step(assembly.stations.position)
            and abs(lengths[camera] / length - 1) > _AT_SCALE
        ):
            factor = lengths[camera] / length
            assembly.stations.position[:] *= factor
            assembly.offsets.position[[head.camera for head in self.heads if head.camera not in lengths]] *= factor
            self.block = replace(self.block, points=replace(self.block.points, position=None))
            statement = f"The start values were scaled by {factor:.5g}, to fit the rig's stated offsets."
            self.findings.append(Finding(Code.START_VALUES, Severity.NOTE, statement))

    def finished(self) -> tuple[Block, list[Finding]]:
        assembly, block = self.assembly, self.block
        for head in self.heads:  # with no rays, its position can hardly matter
            if not assembly.has_offset[head.camera] and head.offset.angles and not self.measurements[head.camera]:
                assembly.put_offset(head.camera, Poses(np.zeros((1, 3)), np.eye(3)[None]))
        position, rotation = assembly.photos
        position[~complete(position, rotation)] = np.nan
        offsets = {
            head.name: head.offset.moved_to(
                position=assembly.offsets.position[head.camera],
                angles=rotations.to_opk(assembly.offsets.rotation[head.camera]),
            )
            for head in self.heads
            if assembly.has_offset[head.camera]
        }
        for name in np.array(list(block.cameras))[
            ~assembly.has_offset & np.isin(np.arange(len(block.cameras)), assembly.camera)
        ]:
            self.findings.append(
                Finding(
                    Code.RIG_OFFSET,
                    Severity.WARNING,
                    f"The place of camera {name} in its rig could not be found: too few of its points agree with "
                    "other photos.",
                    "State the offsets in block.toml, or give start values to some photos of each camera.",
                    (name,),
                )
            )
        photos = replace(block.photos, position=position, rotation=rotation)
        return replace(block, photos=photos, rigs=with_offsets(block.rigs, offsets)), self.findings


def fill_in(block: Block, adjust: Adjust) -> tuple[Block, list[Finding]]:
    start = _Start(block, adjust)
    start.take_given_poses()
    if not start.assembly.has_pose.all():
        if not start.assembly.has_pose[start.assembly.station[start.leading_photos()]].all():
            start.orient_stations()
        if has(start.findings, Code.MIRRORED):
            return block, [MIRRORED]
    start.take_scale()
    start.follow()
    if len(start.unplaced[0]):
        start.take_poses_of(*start.unplaced)
    found, findings = start.finished()
    if not start.is_arbitrary:
        return found, findings
    from bundle.start.elsewhere import move_onto_datum

    found, moved = move_onto_datum(found)  # it may be only heads that see the control
    arbitrary = "No control or position places the block, so its frame is arbitrary."
    return found, [*findings, *(moved or [Finding(Code.ARBITRARY_FRAME, Severity.NOTE, arbitrary)])]


def after_resection(before: Block, found: Block) -> Block:
    """A station at which some photos were resected again takes its pose from those."""
    assembly, poses = Assembly.of(found), Poses(found.photos.position, found.photos.rotation)
    resected = (poses.position != before.photos.position).any(axis=1)
    assembly.take_up(Poses(np.where(resected[:, None], poses.position, np.nan), poses.rotation))
    assembly.take_up(poses)
    position, rotation = assembly.photos
    return replace(found, photos=replace(found.photos, position=position, rotation=rotation))


def replace_wrong(block: Block, adjust: Adjust) -> tuple[Block, list[Finding]]:
    """First the stations, by their leading photos, and then each offset that the rays contradict."""
    from bundle.start import wrong

    start = _Start(block, adjust)
    start.take_given_poses()
    assembly, photos = start.assembly, start.leading_photos()
    leading = start.block_of(photos)
    found, start.findings = wrong.replace_wrong(leading, adjust)
    if changed := found is not leading:
        anew = assembly.station[photos[complete(found.photos.position, found.photos.rotation)]]
        assembly.stations.rotation[anew] = np.nan
        start.take_poses_of(photos, Poses(found.photos.position, found.photos.rotation))
    for head in start.heads:
        if assembly.has_offset[head.camera] and start.measurements[head.camera] and not start.leaders[head.camera]:
            changed |= _replace_offset(start, head)
    if not changed:
        return block, start.findings
    start.block = replace(block, points=replace(block.points, position=None))
    return start.finished()


def _replace_offset(start: _Start, head: Head) -> bool:
    """If the rays contradict it, and it is not held. Returns whether it was replaced."""
    from bundle.start.heads import FITS
    from bundle.start.placement import FAR_ANGLE

    offsets, search = start.assembly.offsets, start.search(head.camera, by_leaders=True)
    old = offsets.take(np.array([head.camera]))
    new = search.offset() if len(search.pairs.ray) and search.pairs.typical_miss(old) > FITS else None
    if new is None or differences(old, new)[1][0] < FAR_ANGLE:
        return False
    is_held = head.offset.sigma_angles == 0
    start.findings.append(_contradicted(start.block, head.name, new, is_held))
    if not is_held:
        offsets.rotation[head.camera] = new.rotation[0]
        if head.offset.sigma_position != 0:
            offsets.position[head.camera] = new.position[0]
    return not is_held


def _contradicted(block: Block, camera: str, found: Poses, is_held: bool) -> Finding:
    angles = rotations.to_opk(found.rotation[0]) / rotations.RADIANS_PER_UNIT[block.angles]
    statement = (
        f"The angles of camera {camera} in its rig contradict the tie points, which give about "
        f"[{', '.join(f'{angle:.3g}' for angle in angles.round(2) + 0.0)}]."
    )
    if is_held:
        return Finding(Code.RIG_OFFSET, Severity.FAILURE, statement, "They are held, so correct them.", (camera,))
    return Finding(Code.RIG_OFFSET, Severity.WARNING, f"{statement} It was started from those.", subjects=(camera,))
