"""marking.html: crops of the photos around each predicted pixel, on which a click confirms a mark. It loads nothing."""

import base64
import hashlib
import io
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.formats.common.photo_names import PhotoFinder
from blocks.formats.photos.folder import image_names, reason_of
from blocks.formats.photos.tags import DAMAGE, opened_image, stored_pixels
from blocks.matching import store
from blocks.names import Names
from blocks.reading import Reading
from bundle.findings import Code, Finding, Severity
from bundle.marking import draft
from bundle.marking.prediction import View
from bundle.report.markup import Html, note, tag
from bundle.wording import counted

_CONFIDENCE = 2.448
"""Sigmas: the ellipse that holds the point 19 times out of 20."""
_LEAST_CROP, _LARGEST_CROP = 160, 1400
"""Pixels along a side. A crop keeps the photo's resolution, so that a mark on it is as good as one on the photo."""
_MARGIN = 1.15
_QUALITY = 85
_HOW = (
    "Find the target in each crop; the dashed ellipse holds it 19 times out of 20. Click it to zoom in, and click "
    "again on its centre to set the mark. Three or more marks for a point are best. Only marks that you set are saved."
)

Box = tuple[int, int, int, int]
"""Left, top, width and height in the pixels of the measurements."""


def _box(view: View, size: np.ndarray) -> Box:
    side = np.clip(2 * _MARGIN * _CONFIDENCE * view.ellipse[0], _LEAST_CROP, _LARGEST_CROP)
    extent = np.minimum(side, size).astype(int)
    left, top = np.clip((view.pixel if view.mark is None else view.mark) - extent / 2, 0, size - extent).astype(int)
    return int(left), int(top), int(extent[0]), int(extent[1])


def _size(block: Block, photo: int) -> np.ndarray:
    camera = list(block.cameras.values())[block.photos.camera[photo]]
    return np.array([camera.width, camera.height], float)


def _crop(image: Any, box: Box, size: np.ndarray) -> str:
    """As a data address. The file may have another size than the images that were measured."""
    from PIL import Image

    left, top, width, height = box
    corners = np.array([left, top, left + width, top + height]) * np.tile(image.size / size, 2)
    cut = image.resize((width, height), Image.Resampling.BICUBIC, tuple(np.minimum(corners, np.tile(image.size, 2))))
    stream = io.BytesIO()
    cut.save(stream, "JPEG", quality=_QUALITY)
    return "data:image/jpeg;base64," + base64.b64encode(stream.getvalue()).decode()


def _viewable(image: Any) -> Any:
    """With 8 bits a colour. The 16 of a thermal or multispectral image are stretched over its own range."""
    from PIL import Image

    if image.mode[0] in "IF":
        values = np.asarray(image, float)
        image = Image.fromarray((255 * (values - values.min()) / (np.ptp(values) or 1)).astype(np.uint8))
    return image.convert("RGB")


def crops(
    block: Block, views: list[View], photos: Path, progress: Callable[[str, float], None]
) -> tuple[dict[View, str], list[Finding]]:
    """The crop of each view whose photo can be read, and a warning on the others. Each photo is decoded once."""
    files = Names(image_names(photos))
    wanted: dict[int, list[View]] = defaultdict(list)
    for view in views:
        wanted[view.photo].append(view)
    names = block.photos.names.take(list(wanted))
    exact, similar = files.find(names), PhotoFinder(files, Reading()).numbers(names)
    matched = store.fingerprints_among(block.sources)
    made: dict[View, str] = {}
    failed: dict[str, str] = {}
    for done, (photo, file) in enumerate(zip(wanted, np.where(exact >= 0, exact, similar), strict=True)):
        progress(f"Cropping: {done:,} of {len(wanted):,} photos", done / len(wanted))
        try:
            if file < 0:
                raise FileNotFoundError(f"no single file in {photos} has that name")
            if matched.get(names[done]) not in (None, store.fingerprint(photos / files[file])):
                raise ValueError("it has changed since it was matched; match the photos again")
            with opened_image(photos / files[file]) as image:
                pixels, size = _viewable(stored_pixels(image)), _size(block, photo)
            made |= {view: _crop(pixels, _box(view, size), size) for view in wanted[photo]}
        except DAMAGE as error:
            failed[names[done]] = f"{names[done]} ({reason_of(error)})"
    listing = Names(list(failed.values())).listing(np.arange(len(failed)), 4)
    statement = f"The page has no crops of {counted(len(failed), 'photo')}: {listing}."
    return made, [Finding(Code.NO_CROPS, Severity.WARNING, statement, subjects=tuple(failed))] * bool(failed)


def _figure(block: Block, point: int, view: View, label: str, crop: str | None) -> Html:
    """The drawing's coordinates are the photo's pixels. A mark with no crop is still there, to be saved again."""
    left, top, width, height = _box(view, _size(block, view.photo))
    (major, minor, angle), (x, y) = view.ellipse, view.pixel
    before, after = draft.around_the_pixel(block, point, label)
    shape = {"rx": _CONFIDENCE * major, "ry": _CONFIDENCE * minor}
    drawing = tag(
        "svg",
        tag("image", href=crop, x=left, y=top, width=width, height=height),
        (tag("ellipse", class_=own, transform=f"translate({x} {y})rotate({angle})", **shape) for own in ("halo", "")),
        tag("path", class_="mark"),
        viewBox=f"{left} {top} {width} {height}",
    )
    caption = tag(
        "figcaption",
        tag("b", block.photos.names[view.photo]),
        tag("span", f"predicted {x:.0f}, {y:.0f} ± {major:.1f} px", class_="predicted"),
        tag("span", class_="state"),
        tag("button", "Clear", type="button"),
    )
    mark = None if view.mark is None else "{:.3f} {:.3f}".format(*view.mark)
    return tag(
        "figure", drawing, caption, data_before=before, data_after=after, data_mark=mark, hidden=None if crop else ""
    )


def render(block: Block, views: list[list[View]], pictures: dict[View, str], findings: list[Finding]) -> str:
    labels, sections = draft.photo_labels(block), []
    for point, own in enumerate(views):
        shown = [view for view in own if view in pictures or view.mark is not None]
        role = "Check point" if block.control.check[point] else "Control point"
        seen = f"{role}, seen in {counted(len(own), 'photo')}"
        seen += f"; the best {len(shown)} are shown." if len(shown) < len(own) else "."
        figures = (_figure(block, point, view, labels[view.photo], pictures.get(view)) for view in shown)
        sections.append(tag("section", tag("h2", block.control.names[point]), note(seen), tag("div", figures)))
    save = tag("button", "Save gcp_list.txt", type="button", id="save", data_system=draft.system_line(block))
    header = tag("header", tag("h1", "Marking control"), tag("span", id="count"), save)
    style, script = (Path(__file__).with_name(name).read_text("utf-8") for name in ("page.css", "page.js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'sha256-{digest}'"
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}"><link rel="icon" href="data:,">'
        f"<title>Marking control</title><style>{style}</style>"
    )
    main = tag("main", tag("p", _HOW), (note(finding.text) for finding in findings), sections)
    body = tag("body", header, main, tag("script", Html(script)))
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n{body}</html>\n'
