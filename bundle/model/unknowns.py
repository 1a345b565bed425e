"""The unknowns other than tie points: their nodes, their graph, their columns and their values."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from blocks import rotations
from blocks.block import Block
from blocks.cameras.model import MOST_PARAMETERS
from bundle.model.selection import Selection
from ordering import Graph, Plan
from ordering.plan import offsets, ranges

ELEMENTS = ("X", "Y", "Z", "turn about X", "turn about Y", "turn about Z")


@dataclass(frozen=True, eq=False)
class Values:
    position: np.ndarray
    rotation: np.ndarray
    """Of the photos, in the local Cartesian frame."""
    cameras: np.ndarray
    """A row for each of the block's cameras, as its model takes it."""
    anchors: np.ndarray
    """In the user's coordinates, in which control is observed and held."""
    lever_arm: np.ndarray
    boresight: np.ndarray
    """(1, 3) each; the second is omega, phi, kappa."""
    shift: np.ndarray
    drift: np.ndarray
    """A row for each strip, or for the block, or none."""

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True, eq=False)
class Group:
    """Nodes of one kind. Each owns the unknowns that `free` marks in its row of the values."""

    free: np.ndarray
    owners: tuple[np.ndarray, np.ndarray]
    """Pairs of a row and a photo whose equations hold it."""
    names: list[str]


@dataclass(frozen=True, eq=False)
class Unknowns:
    block: Block
    selection: Selection
    groups: dict[str, Group]
    """By their field in `Values`. Their nodes follow the photos' in this order."""
    movable: np.ndarray
    """(photos, 6): False where a free network's datum holds an element."""
    strips: np.ndarray | None

    @cached_property
    def nodes(self) -> dict[str, np.ndarray]:
        """The node of each row of each group, or -1 where it has no unknown."""
        nodes, count = {}, len(self.movable)
        for name, group in self.groups.items():
            has = group.free.any(axis=1)
            nodes[name], count = np.where(has, count + np.cumsum(has) - 1, -1), count + has.sum()
        return nodes

    def graph(self, values: Values) -> Graph:
        photos, anchors = len(self.movable), self.selection.anchors
        widths = np.concatenate([np.full(photos, 6), *(group.free.sum(axis=1) for group in self.groups.values())])
        widths, late = widths[widths > 0], np.ones(np.count_nonzero(widths), bool)

        def incidence(*names: str) -> sparse.csr_array:
            node = np.concatenate([self.nodes[name][self.groups[name].owners[0]] for name in names])
            photo = np.concatenate([self.groups[name].owners[1] for name in names])
            return sparse.csr_array(
                (np.ones(np.count_nonzero(node >= 0)), (node[node >= 0], photo[node >= 0])), (len(widths), photos)
            )

        # Whatever two photos' rays hold meets in the tie points that they share; what one photo holds meets there.
        own = sparse.eye_array(len(widths), photos, format="csr")
        in_rays, with_anchors = own + incidence("cameras"), incidence("anchors")
        navigated = own + incidence("lever_arm", "boresight", "shift", "drift")
        ties = (in_rays @ self.selection.ties + in_rays + with_anchors) @ in_rays.T + navigated @ navigated.T
        early = self.nodes["anchors"][~anchors.hub]
        late[early[early >= 0]] = False
        return Graph.from_matrix(
            ties,
            widths,
            owners=incidence(*self.groups)[photos:],
            late=late[photos:],
            names=self.block.photos.names.take(self.selection.photos),
            strips=self.strips,
            positions=values.position,
            headings=np.arctan2(values.rotation[:, 1, 0], values.rotation[:, 0, 0]),
        )


@dataclass(frozen=True, eq=False)
class Columns:
    """Where a plan has put the unknowns."""

    unknowns: Unknowns
    plan: Plan

    @cached_property
    def of_node(self) -> np.ndarray:
        return self.plan.columns[self.plan.place]

    @cached_property
    def photos(self) -> np.ndarray:
        """(photos, 6)."""
        return self.of_node[: len(self.unknowns.movable), None] + np.arange(6)

    @cached_property
    def of(self) -> dict[str, np.ndarray]:
        """The column of each value of each group, or -1."""
        return {
            name: np.where(
                group.free, self.of_node[self.unknowns.nodes[name], None] + group.free.cumsum(axis=1) - 1, -1
            )
            for name, group in self.unknowns.groups.items()
        }

    def moved(self, values: Values, step: np.ndarray) -> Values:
        of_photos, padded = step[self.photos], np.append(step, 0.0)
        others = {name: getattr(values, name) + padded[columns] for name, columns in self.of.items()}
        rotation = rotations.from_vector(of_photos[:, 3:]) @ values.rotation
        return replace(values, position=values.position + of_photos[:, :3], rotation=rotation, **others)

    def names(self) -> list[tuple[str, str, str]]:
        """For each column: the kind of thing, its name, and which of its unknowns."""
        block, selection = self.unknowns.block, self.unknowns.selection
        names = [("", "", "")] * int(self.plan.columns[-1])
        for name, first in zip(block.photos.names.take(selection.photos), self.photos[:, 0].tolist(), strict=True):
            names[first : first + 6] = [("photo", name, element) for element in ELEMENTS]
        for kind, columns in self.of.items():
            for row, at in zip(*np.nonzero(columns >= 0), strict=True):
                name = self.unknowns.groups[kind].names[row]
                parts = ("omega", "phi", "kappa") if kind == "boresight" else ELEMENTS
                part = block.cameras[name].definition.parameters[at] if kind == "cameras" else parts[at]
                names[columns[row, at]] = ({"cameras": "camera", "anchors": "point"}.get(kind, kind), name, part)
        return names

    def cofactors(self, blocks: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(n, k, k) from the nodes' blocks of the selected inverse, for (n, k) columns of one node each; 0 for -1."""
        widths = self.plan.widths
        row_starts, within = offsets(np.repeat(widths, widths)), ranges(np.zeros_like(widths), widths)
        both = (columns[:, :, None] >= 0) & (columns[:, None, :] >= 0)
        return np.where(
            both, blocks[np.where(both, row_starts[columns][:, :, None] + within[columns][:, None, :], 0)], 0.0
        )


def make_unknowns(
    block: Block, selection: Selection, movable: np.ndarray, strips: np.ndarray | None, strip_names: list[str]
) -> Unknowns:
    camera, photos = block.photos.camera[selection.photos], np.arange(len(selection.photos))
    estimated = np.zeros((len(block.cameras), MOST_PARAMETERS + 3), bool)
    measuring = np.bincount(camera, selection.measurements, len(block.cameras)) > 0
    for row, one in enumerate(block.cameras.values()):
        estimated[row, [one.definition.parameters.index(name) for name in one.estimate]] = measuring[row]
    anchors, navigation = selection.anchors, block.navigation
    groups = {
        "cameras": Group(estimated, (camera, photos), list(block.cameras)),
        "anchors": Group(
            anchors.free, (anchors.rays["at"], anchors.rays["photo"]), block.points.names.take(anchors.point).tolist()
        ),
    }
    photo = selection.slot[navigation.photo]
    position, attitude = np.isfinite(navigation.position[photo >= 0]), np.isfinite(navigation.attitude[photo >= 0])
    photo = photo[photo >= 0]

    def shared(wanted: bool, observed: np.ndarray, by_strip: bool = False, least: int = 1) -> Group:
        row = strips[photo] if by_strip and strips is not None else np.zeros(len(photo), np.int64)
        names = strip_names if by_strip else ["block"]
        counts = np.stack([np.bincount(row, observed[:, k], len(names)) for k in range(3)], axis=1)
        seen = observed.any(axis=1)
        return Group((counts >= least) & wanted, (row[seen], photo[seen]), names)

    groups["lever_arm"] = shared(navigation.estimate_lever_arm, position | position.any(axis=1, keepdims=True))
    groups["boresight"] = shared(navigation.estimate_boresight, attitude | attitude.any(axis=1, keepdims=True))
    groups["shift"] = shared(navigation.shift != "none", position, navigation.shift == "strip")
    groups["drift"] = shared(navigation.drift != "none", position, navigation.drift == "strip", least=2)
    return Unknowns(block, selection, groups, movable, strips)
