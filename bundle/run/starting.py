"""How a run begins: the input is checked and brought into its frame, and start values are found within the cap."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from blocks.film import rectify
from blocks.geodesy import to_block_system
from blocks.validate import validate
from bundle import start
from bundle.causes import screening, weaknesses
from bundle.causes.reading import of_the_readers
from bundle.errors import MirrorImage, refusal
from bundle.findings import Code, Finding, has
from bundle.hypotheses.mends import mended
from bundle.model import initial
from bundle.model.observations.catalogue import claims_of
from bundle.model.rigs import once_for_each_station
from bundle.results.film import of_the_film
from bundle.run.quiet import adjust_quietly
from bundle.run.state import State
from bundle.start import sample
from bundle.start.terms import MIRRORED, Adjust

Find = Callable[[Block], tuple[Block, list[Finding]]]
_RINGS = 2  # of neighbours, which are oriented along with the photos that lack start values


def screen(state: State) -> None:
    """Check the input, and bring it into its Cartesian frame."""
    with state.journal.phase("screen", "Screening"):
        validate(state.given)
        state.film = rectify(state.given, removes=not state.options.keeps_the_model)
        state.journal.say(*of_the_film(state.film))
        measured, on_placeholders = screening.screened(state.given if state.film is None else state.film.block)
        state.block, on_navigation = once_for_each_station(to_block_system(measured))
        _check_datum_points(state.block, state.options.datum_points)
        state.journal.say(
            *of_the_readers(state.block.notes), *on_placeholders, *on_navigation, *weaknesses.odd_cameras(state.block)
        )
        state.frame = initial.choose_frame(state.block)


def _check_datum_points(block: Block, names: Iterable[str] | None) -> None:
    if names is None:
        return
    if any(claim.on_the_map for claim in claims_of(block)):
        raise InputError(
            "datum points are for a free network, and this block has control or navigation; leave them out"
        )
    names = list(names)
    if (missing := block.points.names.find(names) < 0).any():
        raise InputError(f"the block has no point {names[missing.argmax()]}; check the datum points")


def find_start_values(state: State) -> None:
    """From the given ones, and with the tables as they have been mended."""
    state.local = initial.localise(mended(state.block, state.task.mends), state.frame)
    given, state.start_values_are_checked = state.local.photos.rotation, False
    with state.journal.phase("start values", "Finding start values"):
        if len(state.local.control) or len(state.local.navigation):
            _take(state, *start.georeference(state.local))  # it reads the measurements a batch at a time
        state.had_start_values = bool(initial.started(state.local).any())
        if state.block.rigs or not initial.started(state.local).all():
            orient(state)
    state.started, state.on_the_map = state.local, (state.local.photos.rotation == given).all(axis=(1, 2))


def _take(state: State, found: Block, findings: list[Finding]) -> None:
    if has(findings, Code.MIRRORED):
        raise MirrorImage(str(refusal(MIRRORED.text)))
    state.local = found
    state.journal.say(*findings)


def _search(state: State, find: Find, photos: np.ndarray | None = None, rings: int = 0, grows: bool = True) -> None:
    """On all measurements, if they are in memory and the search has room there too; and otherwise on a sample.

    `photos` is a mask of those that are sought, if no more than they and some `rings` of neighbours matter. A search
    that `grows` builds parts of its own from them.
    """
    block, workspace = state.local, state.workspace
    needed = sample.memory_to_search(block, len(block.observations), grows * len(block.photos))
    points = None
    if not (isinstance(block.observations.photo, np.ndarray) and workspace.has_room(needed)):
        points = sample.choose(block, photos, rings)
        measurements, seeing = sample.count(block, points)
        needed = sample.memory_to_search(block, measurements, grows * seeing)
    workspace.make_room(needed, "search for start values", "or give good start values for all photos")
    given = block if points is None else sample.of(block, points)
    found, findings = find(given)
    _take(state, block if found is given else replace(found, observations=block.observations), findings)


def _quietly(state: State) -> Adjust:
    def adjust(block: Block, iterations: int) -> Block:
        return adjust_quietly(block, iterations, state.workspace.threads, state.options.memory, state.options.scratch)

    return adjust


def orient(state: State, silently: bool = False) -> None:
    """`silently` is for a second search, of which the caller tells. A mirror image is refused all the same."""
    missing = ~initial.started(state.local)
    sought = None if state.local.rigs else missing  # a rig's offsets concern all its photos

    def find(block: Block) -> tuple[Block, list[Finding]]:
        found, findings = start.orient(block, _quietly(state))
        return found, [one for one in findings if not silently or one.code is Code.MIRRORED]

    _search(state, find, sought, _RINGS, grows=bool(missing.any()))


def repair(state: State) -> None:
    _search(state, partial(start.repair, adjust=_quietly(state)))


def reorient(state: State, photos: np.ndarray, misfit: float) -> None:
    sought = np.isin(np.arange(len(state.local.photos)), photos)
    with state.journal.phase("start values", "Orienting some photos again"):
        _search(state, partial(start.reorient, photos=photos, misfit=misfit), sought, grows=False)


def begin_from_the_tie_points(state: State) -> None:
    """In place of the start values that were given. A photo that gets none that way keeps its own."""
    started, photos = state.started, state.started.photos
    state.local = replace(
        started,
        photos=replace(photos, rotation=np.full_like(photos.rotation, np.nan)),
        navigation=replace(started.navigation, attitude=np.full_like(started.navigation.attitude, np.nan)),
        points=replace(started.points, position=None),
        rigs=initial.localise(state.block, state.frame).rigs,
    )
    with state.journal.phase("start values", "Finding start values"):
        orient(state, silently=True)
    found = state.local.photos
    lacking = np.isnan(found.rotation[:, 0, 0])
    found.position[lacking], found.rotation[lacking] = photos.position[lacking], photos.rotation[lacking]
    state.local = replace(state.local, navigation=started.navigation)


def place_anew(state: State) -> None:
    """After the navigation has been left out, on which the block may still stand."""
    state.local = replace(state.local, photos=start.georeference(mended(state.local, state.task.mends))[0].photos)
