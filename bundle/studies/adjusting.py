"""A study's table [adjust], as keywords of `bundle.adjust`."""

from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

from blocks.block import Block
from blocks.errors import InputError
from blocks.simulator import Simulation
from bundle.hypotheses.mends import CAMERA_SETTINGS, NAVIGATION_SETTINGS, with_settings
from bundle.run.options import Options

PREFIX = "adjust_"
_OF_THE_MODEL = (*NAVIGATION_SETTINGS, *CAMERA_SETTINGS)
_OF_THE_SIMULATOR = {field.name for field in fields(Simulation)}
_SWITCHES = {field.name for field in fields(Options) if field.type is bool}
_LISTS = ("ordering", "datum_points", "stretches", "estimate", "lever_arm", "boresight")


def option_names() -> list[str]:
    return [*(field.name for field in fields(Options)), *_OF_THE_MODEL]


def column_of(option: str) -> str:
    """Its name in runs.csv and in `together`. The simulator's `shift` is what is there, and this one what is sought."""
    return PREFIX + option if option in _OF_THE_SIMULATOR else option


def keywords(chosen: dict[str, Any], folder: Path, simulated: bool) -> dict[str, Any]:
    """One thread unless the study says otherwise: times then compare, whatever the number of workers."""
    options: dict[str, Any] = {"threads": 1}
    for name, value in chosen.items():
        try:
            options[name] = _keyword(name, value, folder)
            # Which photos there are, and which parameters a listed block's cameras have, only the run can tell.
            if name in _OF_THE_MODEL and name != "stretches" and (simulated or name != "estimate"):
                _try_on_a_block(name, options[name])
        except InputError as error:
            raise InputError(f"[adjust] {name}: {error.message}") from None
    Options(**{name: value for name, value in options.items() if name not in _OF_THE_MODEL})
    return options


def _keyword(name: str, value: Any, folder: Path) -> Any:
    if isinstance(value, bool) != (name in _SWITCHES):
        mend = "give true or false, without quotes" if name in _SWITCHES else "give a number or text"
        raise InputError(f"it is {value!r}; {mend}")
    if isinstance(value, list):
        if name not in _LISTS:
            raise InputError(f"it is {value!r}; give one list of the values to try, with no list inside it")
        return tuple(map(str, value))
    if name in ("datum_points", "stretches"):
        return tuple(part.strip() for part in str(value).split(","))
    if name == "scratch":
        return str((folder / str(value)).resolve())
    if name in ("lever_arm", "boresight") and not isinstance(value, str):
        raise InputError(f'a list holds the values to try, and {value} is none; write "0,0,0.2", or [[0, 0, 0.2]]')
    return str(value) if name in ("estimate", "scheduler") else value


@cache
def _try_on_a_block(name: str, value: Any) -> None:
    with_settings(_block_with_everything(), {name: value})


@cache
def _block_with_everything() -> Block:
    from blocks.simulator import simulate

    return simulate(strips=2, photos_per_strip=3, points_per_photo=20, navigation="opk", flights=2)[0]
