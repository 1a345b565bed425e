"""The options for reading a block, which every command that takes one shares."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Option

_FILES, _FILE, _TEXT = list[Path] | None, Path | None, str | None
_OPTIONS = {
    "control": (_FILES, "FILE", "Control to add: a table, a gcp_list.txt or Metashape's markers. May be repeated."),
    "navigation": (
        list[str] | None,
        "FILE",
        "Observed positions or attitudes to add: a table, a geo.txt, an MRK file, RTKLIB's events or a folder of "
        "photos. May be repeated. The word none leaves out the input's own.",
    ),
    "distances": (_FILES, "FILE", "Distances to add: a table of from, to, value and sigma. May be repeated."),
    "marks": (
        _FILES,
        "FILE",
        "Image measurements of control points, as a table, a gcp_list.txt or markers. Repeatable.",
    ),
    "control_columns": (_TEXT, "point,Y,X,Z", "The columns of a control table in their order; - skips one."),
    "navigation_columns": (_TEXT, "photo,X,Y,Z", "Likewise for a navigation table."),
    "marks_columns": (_TEXT, "photo,point,x,y", "Likewise for a table of marks."),
    "control_crs": (_TEXT, "SYSTEM", "The system of the control files, in place of what they state."),
    "navigation_crs": (_TEXT, "SYSTEM", "Likewise for the navigation files, such as EPSG:7912@2026.5."),
    "orientation": (_FILE, "FILE", "Start values for the photos: a table of X, Y, Z, omega, phi and kappa."),
    "camera": (_FILE, "FILE", "The camera for BINGO or IGN measurements."),
    "crs": (_TEXT, "SYSTEM", "The block's system, such as EPSG:25832, where its files state none."),
    "estimate": (_TEXT, "f,k1", "The camera parameters to calibrate, or none."),
    "sigma_image": (float | None, "S", "For measurements that have no sigma."),
    "sigma_control": (_TEXT, "H,V", "Horizontal and vertical metres, for a control file that has no sigmas."),
    "sigma_navigation": (_TEXT, "H,V", "Likewise for navigation positions."),
    "sigma_attitude": (_TEXT, "TILT,HEADING", "Likewise for attitudes, in degrees."),
    "encoding": (_TEXT, "NAME", "The code page of text that is not Unicode, such as cp1252."),
    "tie_points": (int | None, "N", "The most tie points in a photo, of photos or a database: 1000, or 0 for all."),
    "shift": (_TEXT, "KIND", "An unknown offset of the navigation positions: none, block, strip or flight."),
    "drift": (_TEXT, "KIND", "An unknown offset per unit of time: none or strip."),
    "lever_arm": (_TEXT, "X,Y,Z", "From the camera to the antenna, in the camera frame; or estimate, flight or none."),
    "boresight": (_TEXT, "O,P,K", "From the observed attitude to the camera's; or estimate, flight or none."),
    "lag": (_TEXT, "SECONDS", "From the exposure to the recorded position; or estimate."),
    "stretches": (list[str] | None, "FIRST..LAST", "Photos whose positions get a shift of their own. May be repeated."),
    "readout": (_TEXT, "SECONDS", "Of a rolling shutter, from the top row to the bottom row; or estimate, or none."),
    "affinity": (_TEXT, "estimate", "Estimate b1 and b2 too, in the cameras that have them."),
    "refraction": (bool | None, None, "Correct the rays for the refraction of a standard atmosphere."),
    "geoid": (_FILE, "FILE", "The grid of the geoid from which the block's heights count, as GeoTIFF or GTX."),
    "ellipsoidal": (_TEXT, "TABLES", "control, navigation or both, with a comma: their heights go to that geoid."),
    "site_calibration": (
        bool | None,
        None,
        "Tie the positions to control on a site grid, by a similarity and a plane.",
    ),
}
_FLAGS = {"stretches": "--stretch"}
"""The options that are not spelled as their keyword is."""


def _flag(name: str) -> str:
    return _FLAGS.get(name, f"--{name.replace('_', '-')}")


def as_words(options: dict[str, Any]) -> list[str]:
    """Those that were given, as the command line has them."""
    words = []
    for name, given in options.items():
        for value in given if isinstance(given, list | tuple) else [given] * (given is not None and given is not False):
            words += [_flag(name)] if value is True else [_flag(name), str(value)]
    return words


def reads_block(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `blocks.read`. They reach it as one dict, in its keyword parameter `reading`."""

    @wraps(command)
    def run(**given: Any) -> None:
        reading = {name: given.pop(name) for name in _OPTIONS}
        command(**given, reading=reading)

    parameters = [parameter for parameter in signature(command).parameters.values() if parameter.name != "reading"]
    for name, (kind, metavar, words) in _OPTIONS.items():
        annotation = Annotated[kind, Option(_flag(name), metavar=metavar, help=words)]  # type: ignore[valid-type]
        parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation))
    run.__signature__ = signature(command).replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
