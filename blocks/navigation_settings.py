"""How navigation data relate to the camera, set from values as a user types them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from blocks import limits
from blocks.block import Block, Navigation
from blocks.contents import DRIFTS, SHIFTS
from blocks.errors import InputError
from blocks.names import Names
from blocks.reading import choices, shown
from blocks.rotations import RADIANS_PER_UNIT
from blocks.validate import validate_navigation

Triple = str | Sequence[float]
Stretches = Iterable[str | Sequence[str]]


def with_navigation_settings(
    block: Block,
    *,
    shift: str | None = None,
    drift: str | None = None,
    lever_arm: Triple | None = None,
    boresight: Triple | None = None,
    lag: float | str | None = None,
    stretches: Stretches | None = None,
    navigation: str | None = None,
    site_calibration: bool | None = None,
) -> Block:
    """The block with these settings in place of its own. None leaves a setting as it is.

    shift, drift   "none", "block", "strip" or "flight"; "none" or "strip"
    lever_arm      three numbers or "0,0,0.2", which are held; "estimate", which starts from the block's; "flight",
                   which estimates one for each flight; or "none"
    boresight      likewise, in the block's unit of angles
    lag            seconds, "estimate" or "none"
    stretches      pairs of photos' names, or "FIRST..LAST"
    navigation     "none" leaves the navigation data out
    site_calibration  True ties the positions to the control by an unknown similarity and a tilted plane
    """
    if navigation is not None:
        _choice("navigation", navigation, ("none",))
        block = replace(block, navigation=Navigation(), assumed=block.assumed - {"position", "attitude"})
    changes: dict[str, Any] = {}
    if shift is not None:
        changes["shift"] = _choice("shift", shift, SHIFTS)
    if drift is not None:
        changes["drift"] = _choice("drift", drift, DRIFTS)
    if lever_arm is not None:
        changes |= _held_or_estimated("lever_arm", lever_arm, count=3)
    if boresight is not None:
        changes |= _held_or_estimated("boresight", boresight, count=3, unit=RADIANS_PER_UNIT[block.angles])
    if lag is not None:
        changes |= _held_or_estimated("lag", lag, count=1)
    if stretches is not None:
        listed = [stretches] if isinstance(stretches, str) else stretches
        changes["stretches"] = tuple(_stretch(stretch, block.photos.names) for stretch in listed)
    if site_calibration is not None:
        changes["site_calibration"] = bool(site_calibration)
    if not changes:
        return block
    _refuse_effects_on_nothing(changes, block.navigation)
    changed = replace(block.navigation, **changes)
    validate_navigation(changed, block.photos)
    return replace(block, navigation=changed)


def _choice(name: str, value: Any, options: Sequence[str]) -> str:
    word = str(value).strip().casefold()
    if word not in options:
        raise InputError(f"{name} cannot be {shown(value)}; {choices(word, options)}")
    return word


def _held_or_estimated(name: str, value: Any, count: int, unit: float = 1.0) -> dict[str, Any]:
    """The fields of `Navigation` for a quantity of `count` numbers."""
    if isinstance(value, str):
        word = value.strip().casefold()
        if word == "estimate" or (word == "flight" and count == 3):
            return {f"estimate_{name}": True} | ({f"{name}_by_flight": True} if word == "flight" else {})
        parts = [0.0] * count if word == "none" else re.split(r"\s*[,;]\s*|\s+", word.strip("[]() "))
    else:
        parts = value
    try:
        numbers = np.atleast_1d(np.array(parts, float))
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if numbers.shape != (count,) or not (np.abs(numbers) <= limits.MAGNITUDE).all():
        wanted = "seconds such as 0.05" if count == 1 else "three numbers such as 0,0,0.2, or flight"
        raise InputError(f"the {name.replace('_', ' ')} is {shown(value)}; give {wanted}, or estimate, or none")
    held = tuple((numbers * unit).tolist())
    return {name: held[0] if count == 1 else held, f"estimate_{name}": False}


def _stretch(value: Any, photos: Names) -> tuple[str, str]:
    """The first and the last photo. A name may hold two dots itself, so the split that gives two photos is taken."""
    if isinstance(value, str):
        pairs = [(value[: dots.start()], value[dots.start() + 2 :]) for dots in re.finditer(r"(?=\.\.)", value)]
        pairs = [(first.strip(), last.strip()) for first, last in pairs]
    else:
        pairs = [(str(value[0]), str(value[1]))] if np.shape(value) == (2,) else []
    if not pairs:
        raise InputError(f"the stretch is {shown(value)}; give its first and last photo, as FIRST..LAST")
    return next((pair for pair in pairs if (photos.find(pair) >= 0).all()), pairs[0])


def _refuse_effects_on_nothing(changes: dict[str, Any], navigation: Navigation) -> None:
    nothing = Navigation()
    for field, value in changes.items():
        name = field.removeprefix("estimate_").removesuffix("_by_flight")
        kind = "attitude" if name == "boresight" else "position"
        if value != getattr(nothing, field) and np.isnan(getattr(navigation, kind)).all():
            option = "--stretch" if name == "stretches" else f"--{name.replace('_', '-')}"
            raise InputError(
                f"{option} needs navigation {kind}s, and the block has none; add them with --navigation, or leave "
                f"{option} out"
            )
