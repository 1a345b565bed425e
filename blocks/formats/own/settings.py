"""block.toml: the cameras, and what holds for the whole block."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from blocks import limits
from blocks.block import Block, Control, Navigation, Observations, Photos, Points
from blocks.cameras import MODELS, Camera
from blocks.cameras.camera import READOUT, definition_of
from blocks.contents import DRIFTS, SHIFTS, SIGMA_GROUPS, UNITS
from blocks.errors import InputError
from blocks.formats.own.rigs import read_rigs, rig_table
from blocks.formats.own.sections import TOP_KEYS, Section
from blocks.reading import Reading, choices, shown
from blocks.rigs import Rig
from blocks.rotations import RADIANS_PER_UNIT
from blocks.tables.text import read_text

FORMAT = 1
_SIZES = ("width", "height", "pixel_size")
_LISTS = ("estimate", "per_photo", "per_flight")
_NAVIGATION = (
    "crs",
    "lever_arm",
    "estimate_lever_arm",
    "boresight",
    "estimate_boresight",
    "shift",
    "drift",
    "lag",
    "estimate_lag",
    "stretches",
    "attitude_north",
    "lever_arm_by_flight",
    "boresight_by_flight",
    "site_calibration",
)


@dataclass(frozen=True)
class Settings:
    cameras: dict[str, Camera]
    rigs: dict[str, Rig]
    sigma_image: float | None
    crs: str | None
    angles: str
    refraction: bool
    control_crs: str | None
    navigation: Navigation
    """With no rows."""
    section: Section
    assumed: frozenset[str]
    attitude_north: str | None
    """Whose north the navigation's omega, phi and kappa count from: the "block"'s or the "table"'s, if it is stated."""
    geoid: str | None
    unit: str | None

    def block(self, photos: Photos, points: Points, observations: Observations) -> Block:
        """With no control or navigation data yet."""
        shared = ("crs", "unit", "angles", "refraction", "assumed", "rigs", "geoid")
        tables = photos, points, observations, Control(crs=self.control_crs), self.navigation
        return Block(self.cameras, *tables, self.sigma_image or 1.0, **{name: getattr(self, name) for name in shared})


def _camera(section: Section) -> Camera:
    model = section.choice("model", list(MODELS))
    names = (*definition_of(model).parameters, READOUT)
    prefixed = (f"{kind}_{name}" for kind in ("sigma", "prior", "spread") for name in names)
    section.allow(["model", *_SIZES, *_LISTS, "deviations", "fiducials", "radial_distortion", *names, *prefixed])
    lists = {key: section.get(key, list, []) for key in _LISTS}
    for key, listed in lists.items():
        for name in (name for name in listed if name not in names):
            raise section.error(f"the {model} camera has no {shown(name)}; {choices(str(name), names)}", key)

    def numbers(prefix: str) -> dict[str, float]:
        return {name: section.get(prefix + name, float) for name in names if prefix + name in section.values}

    values, sizes = numbers(""), {name: section.get(name, float) for name in _SIZES}
    readout, stored = values.pop(READOUT, 0.0), section.section("deviations")
    given: dict[str, Any] = {f"{kind}s": numbers(f"{kind}_") for kind in ("sigma", "prior", "spread")}
    given["deviations"] = {
        name: {owner: stored.section(name).get(owner, float) for owner in stored.section(name).values}
        for name in stored.values
    }
    given["fiducials"] = section.section("fiducials").values
    given["radial_distortion"] = section.get("radial_distortion", list, ())
    with section.blaming(f"camera {shown(section.place[-1])}"):
        return Camera(model, values, readout=readout, **sizes, **lists, **given)


def _lag(section: Section) -> tuple[float, bool]:
    """The seconds, and whether to estimate them."""
    estimate = section.get("estimate_lag", bool, False)
    if isinstance(section.values.get("lag"), str):
        return 0.0, section.choice("lag", ("none", "estimate")) == "estimate" or estimate
    return section.get("lag", float, 0.0), estimate


def _stretches(section: Section) -> tuple[tuple[str, str], ...]:
    pairs = section.get("stretches", list, [])
    for pair in pairs:
        if not (isinstance(pair, list) and [type(name) for name in pair] == [str, str]):
            mend = 'give the first and last photo of each in quotes, as [["a", "b"]]'
            raise section.error(f"stretches holds {shown(pair)}; {mend}", "stretches")
    return tuple((first, last) for first, last in pairs)


def _assumed(top: Section) -> frozenset[str]:
    groups = top.get("assumed", list, [])
    for group in groups:
        if group not in SIGMA_GROUPS:
            raise top.error(f"assumed cannot hold {shown(group)}; {choices(str(group), SIGMA_GROUPS)}", "assumed")
    return frozenset(groups)


def _by_flight(section: Section, key: str) -> bool:
    return str(section.values.get(key)).strip().casefold() == "flight" or section.get(f"{key}_by_flight", bool, False)


def _navigation(section: Section, angles: str) -> Navigation:
    section.allow(_NAVIGATION)
    lever_arm, estimate_lever_arm = section.triple("lever_arm")
    (omega, phi, kappa), estimate_boresight = section.triple("boresight")
    lag, estimate_lag = _lag(section)
    unit = RADIANS_PER_UNIT[angles]
    return Navigation(
        crs=section.crs(),
        lever_arm=lever_arm,
        estimate_lever_arm=estimate_lever_arm,
        boresight=(omega * unit, phi * unit, kappa * unit),
        estimate_boresight=estimate_boresight,
        shift=section.choice("shift", SHIFTS),
        drift=section.choice("drift", DRIFTS),
        lag=lag,
        estimate_lag=estimate_lag,
        stretches=_stretches(section),
        lever_arm_by_flight=_by_flight(section, "lever_arm"),
        boresight_by_flight=_by_flight(section, "boresight"),
        site_calibration=section.get("site_calibration", bool, False),
    )


def parse_settings(text: str, path: Path) -> Settings:
    try:
        top = Section(tomllib.loads(text), path, text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
        mend = "write key = value, with text in straight quotes and a point for decimals"
        number = int(line[1]) if line else text.rstrip().count("\n") + 1
        raise InputError(f"it is not valid TOML ({str(error).split(' (at')[0][:200]}); {mend}", path, number) from None
    if (version := top.get("format", float, FORMAT)) != FORMAT:
        raise top.error(f"format {version:g} is unknown to this version, which reads {FORMAT}; upgrade it", "format")
    top.allow(TOP_KEYS)
    cameras, control = top.section("cameras"), top.section("control")
    if not cameras.values:
        raise top.error('there is no camera; add one, as [cameras.NAME] with model = "brown" and f = ...')
    control.allow(["crs"])
    sigma_image = top.get("sigma_image", float)
    if sigma_image is not None and sigma_image < 1 / limits.MAGNITUDE:
        raise top.error(f"sigma_image is {sigma_image:g}; give a value above 0", "sigma_image")
    angles = top.choice("angles", list(RADIANS_PER_UNIT))
    navigation = top.section("navigation")
    return Settings(
        by_name := {name: _camera(cameras.section(name)) for name in cameras.values},
        read_rigs(top.section("rigs"), by_name, RADIANS_PER_UNIT[angles]),
        sigma_image,
        top.crs(),
        angles,
        top.get("refraction", bool, False),
        control.crs(),
        _navigation(navigation, angles),
        top,
        _assumed(top),
        navigation.optional_choice("attitude_north", ("block", "table")),
        None if (geoid := top.get("geoid", str)) is None else os.path.abspath(path.parent / geoid),
        top.optional_choice("unit", list(UNITS)),
    )


def read_settings(path: Path, reading: Reading) -> Settings:
    text = read_text(path, reading, limits.SETTINGS_BYTES)
    # Text copied from a web page has no-break spaces, which TOML allows only within quotes.
    text = re.sub(r""""(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'|(\xa0)""", lambda found: " " if found[1] else found[0], text)
    return parse_settings(text, path)


def _given(value: Any) -> Any:
    """In Python's own types, without keys that have no value and without empty tables."""
    if isinstance(value, Mapping):
        return {key: inner for key, one in value.items() if (inner := _given(one)) not in (None, {})}
    return np.asarray(value).tolist()


def _camera_table(camera: Camera) -> dict[str, Any]:
    values = {"model": camera.model, **camera.parameters, **{size: getattr(camera, size) for size in _SIZES}}
    values |= {key: getattr(camera, key) or None for key in (READOUT, *_LISTS, "radial_distortion")}
    for kind in ("sigma", "prior", "spread"):
        values |= {f"{kind}_{key}": value for key, value in getattr(camera, f"{kind}s").items()}
    return values | {"fiducials": camera.fiducials, "deviations": camera.deviations}


def _held_or_estimated(key: str, values: Any, estimate: bool, by_flight: bool = False) -> dict[str, Any]:
    if np.any(values):
        return {key: values, f"estimate_{key}": estimate or None, f"{key}_by_flight": by_flight or None}
    return {key: ("flight" if by_flight else "estimate") if estimate else None}


def has_opk_in_another_system(navigation: Navigation) -> bool:
    return navigation.crs is not None and navigation.convention == "opk" and not np.isnan(navigation.attitude).all()


def settings_text(block: Block) -> str:
    """block.toml, without what is at its default."""
    top: dict[str, Any] = {
        "format": FORMAT,
        "sigma_image": block.sigma_image,
        "crs": block.crs,
        "unit": block.unit,
        "refraction": block.refraction or None,
        "geoid": block.geoid,
    }
    top["assumed"] = [group for group in SIGMA_GROUPS if group in block.assumed] or None
    top["angles"] = None if block.angles == "degrees" else block.angles
    top["cameras"] = {name: _camera_table(camera) for name, camera in block.cameras.items()}
    top["rigs"] = {name: rig_table(rig, RADIANS_PER_UNIT[block.angles]) for name, rig in block.rigs.items()}
    top["control"] = {"crs": block.control.crs}
    navigation = block.navigation
    boresight = np.array(navigation.boresight) / RADIANS_PER_UNIT[block.angles]
    values = {"crs": navigation.crs} | _held_or_estimated(
        "lever_arm", navigation.lever_arm, navigation.estimate_lever_arm, navigation.lever_arm_by_flight
    )
    values |= _held_or_estimated("boresight", boresight, navigation.estimate_boresight, navigation.boresight_by_flight)
    values |= _held_or_estimated("lag", navigation.lag, navigation.estimate_lag)
    values["attitude_north"] = "block" if has_opk_in_another_system(navigation) else None
    values["site_calibration"] = navigation.site_calibration or None
    values["stretches"] = navigation.stretches or None
    values |= {key: getattr(navigation, key) for key in ("shift", "drift") if getattr(navigation, key) != "none"}
    return tomli_w.dumps(_given(top | {"navigation": values}))
