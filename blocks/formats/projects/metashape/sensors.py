"""Metashape's sensors as cameras.

Its frame camera is OpenCV's with p1 and p2 exchanged, a further radial term k4, and a skew b2. The principal point
counts from the image's centre, or from its corner in the old files that have fx and fy.
"""

from dataclasses import replace

import numpy as np

from blocks.cameras import Camera
from blocks.cameras.exchange import fit, grid
from blocks.errors import InputError
from blocks.formats.common.xml_tree import Node
from blocks.formats.sides.metashape import properties
from blocks.reading import Reading, shown

_USUALLY_FITTED = "f cx cy k1 k2 k3 p1 p2"
_WITHOUT_A_PLACE: tuple[str, ...] = ("k4", "b2", "skew", "p3", "p4")


def _interior(sensor: Node, calibration: Node | None, width: float, height: float) -> dict[str, float]:
    if calibration is None:
        stated = properties(sensor)
        if not stated.keys() >= {"focal_length", "pixel_width"} or not stated["pixel_width"].numeric_attribute("value"):
            raise sensor.error("the sensor has no focal length; align the photos in Metashape first")
        f = stated["focal_length"].numeric_attribute("value") / stated["pixel_width"].numeric_attribute("value")
        return {"fx": f, "fy": f, "cx": width / 2, "cy": height / 2}
    if calibration.find("fx"):
        return {name: calibration.number(name) for name in ("fx", "fy", "cx", "cy")}
    f, cx, cy = calibration.number("f"), calibration.number("cx", 0.0), calibration.number("cy", 0.0)
    return {"fx": f + calibration.number("b1", 0.0), "fy": f, "cx": width / 2 + cx, "cy": height / 2 + cy}


def _with_k4(camera: Camera, k4: float) -> Camera:
    """The nearest lens with three radial terms."""
    rays = camera.directions(grid(camera.frame or (0, 0, 1, 1)))
    ideal = (rays[:, :2] / -rays[:, 2:] * (1, -1))[usable := np.isfinite(rays).all(axis=1)]
    if usable.sum() < 10:
        return camera
    xy = camera.project(rays[usable]) + camera.values[0] * k4 * ideal * (ideal**2).sum(axis=1, keepdims=True) ** 4
    return fit(camera, ("k1", "k2", "k3"), rays[usable], xy)


def camera_of(sensor: Node, fitted: str | None, reading: Reading) -> Camera:
    """`fitted` has the parameters that Metashape last optimised."""
    kind, stated = sensor.attributes.get("type", "frame"), properties(sensor)
    if kind not in ("frame", "fisheye") or sensor.find("fiducials"):
        what = "film with fiducial marks" if kind == "frame" else f"the type {shown(kind)}"
        raise sensor.error(f"a sensor of {what} is not read from a project; export the block as COLMAP's model")
    if (resolution := sensor.find("resolution")) is None:
        raise sensor.error("the sensor has no resolution; save the project again")
    width, height = (resolution.numeric_attribute(side) for side in ("width", "height"))
    calibrations = sensor.all("calibration")
    calibration = min(calibrations, key=lambda one: one.attributes.get("class") != "adjusted", default=None)
    values = _interior(sensor, calibration, width, height)
    terms = ("k1", "k2", "k3", "p1", "p2", *_WITHOUT_A_PLACE)
    term = {name: calibration.number(name, 0.0) if calibration else 0.0 for name in terms}
    values |= {name: term[name] for name in ("k1", "k2", "k3")}
    free = set((fitted or _USUALLY_FITTED).split())
    if "fixed_params" in stated:
        free -= set(stated["fixed_params"].attribute("value").split())
    if "fixed" in stated and stated["fixed"].attribute("value").casefold() in ("true", "1"):
        free = set()
    if kind == "fisheye":
        model, values, dropped = "fisheye", values | {"k4": term["k4"]}, ("p1", "p2", *_WITHOUT_A_PLACE[1:])
    else:
        model, values, dropped = "full_opencv", values | {"p1": term["p2"], "p2": term["p1"]}, _WITHOUT_A_PLACE
        free -= {"k4"}
        if values["fx"] == values["fy"] and "b1" not in free:
            model, values["f"] = "simple_opencv", values.pop("fx")
            del values["fy"]
    try:
        camera = Camera(model, values, width, height)
    except InputError as error:
        raise sensor.error(error.message) from None
    if lost := [name for name in dropped if term[name]]:
        reading.assume(
            f"Our cameras have no {' or '.join(lost)} as Metashape's have, so the nearest lens was taken. The run "
            "allows for what that leaves."
        )
    camera = _with_k4(camera, term["k4"]) if "k4" in lost else camera
    free |= {"fx", "fy"} if "f" in free else set()
    return replace(camera, estimate=[name for name in camera.definition.parameters if name in free])
