"""marking.html: the template in web/, with its style, its scripts and the job that they work on. It loads nothing."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from blocks.block import Block
from bundle.findings import Finding
from bundle.marking import draft
from bundle.marking.pictures import CONFIDENCE, Picture
from bundle.marking.prediction import View, marks_of
from bundle.marking.sights import Sight
from bundle.report.markup import write_page

WEB = Path(__file__).with_name("web")
_SCRIPTS = ("rays.js", "snapping.js", "marks.js", "lists.js", "pictures.js", "viewer.js", "page.js")
_NODES = 33
"""Along each side of the grid of rays that stands for a lens, so that the page needs to know no camera model."""


def _lens(sight: Sight, size: Sequence[float]) -> tuple[float | None, ...]:
    """The rays at the nodes, row by row. A lens polynomial may have none for a corner."""
    x, y = np.meshgrid(*(np.linspace(0, side, _NODES) for side in size))
    rays = sight.directions(np.column_stack([x.ravel(), y.ravel()])).round(7).ravel()
    return tuple(np.where(np.isfinite(rays), rays, None).tolist())  # type: ignore[call-overload]


def _key(*identity: Any) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(identity).encode())


def _photos(block: Block, views: list[list[View]], pictures: dict[int, Picture]) -> dict[str, Any]:
    """All the block's, since an opened list may have marks in any.

    The browser keeps a mark under the `key` of its photo, which comes from its name, its file's content and the size
    at which it is measured. So a later page of the same photos finds the mark, and one of another flight does not.
    """
    flight = "".join(sorted(picture.fingerprint for picture in pictures.values()))  # stands in for a missing file
    photos: list[dict[str, Any]] = [
        {"name": name, "label": label, "key": _key(name, flight)}
        for name, label in zip(block.photos.names, draft.photo_labels(block), strict=True)
    ]
    lenses: dict[tuple[float | None, ...], int] = {}
    for number, sight in {view.photo: view.sight for own in views for view in own}.items():
        photo, picture, size = photos[number], pictures.get(number), sight.size.tolist()
        if picture is not None:
            photo["key"] = _key(photo["name"], picture.fingerprint, size if sight.frame_from_scan is None else None)
        if picture is not None and picture.layers:
            photo["file"] = {"name": picture.file.name, "size": picture.file.stat().st_size}
            photo["layers"], size = [asdict(layer) for layer in picture.layers], picture.layers[0].box[2:]
        photo |= {
            "size": size,
            "centre": sight.centre.tolist(),
            "worldFromCamera": sight.world_from_camera.tolist(),
            "sweep": sight.sweep.tolist(),
            "lens": lenses.setdefault(_lens(sight, size), len(lenses)),
        }
    return {"photos": photos, "lenses": list(lenses), "nodes": _NODES}


def job(block: Block, views: list[list[View]], noise: float, pictures: dict[int, Picture]) -> dict[str, Any]:
    """All that the scripts know."""
    points = []
    for point, (own, marks) in enumerate(zip(views, marks_of(block), strict=True)):
        before, after = draft.cells_of(block, point)
        predictions = [
            {
                "photo": view.photo,
                "pixel": view.pixel.tolist(),
                "covariance": view.covariance.tolist(),
                "distance": view.distance,
                "isOffered": view.photo in pictures and view in pictures[view.photo].offered,
            }
            for view in own
        ]
        given = [{"photo": photo, "pixel": pixel.tolist()} for photo, pixel in marks.items()]
        name, is_check = block.control.names[point], bool(block.control.check[point])
        points.append(
            {"name": name, "isCheck": is_check, "before": before, "after": after, "views": predictions, "given": given}
        )
    settings = {"system": draft.system_line(block), "noise": noise, "confidence": CONFIDENCE}
    return {"points": points, **settings, **_photos(block, views, pictures)}


def write(path: Path, job: dict[str, Any], findings: list[Finding]) -> None:
    script = "\n".join(['"use strict";', *((WEB / name).read_text("utf-8") for name in _SCRIPTS)])
    write_page(WEB / "page.html", path, job=job, findings=findings, script=script)
