from dataclasses import replace
from html.parser import HTMLParser

import pytest

import bundle
from blocks.names import Names

HOSTILE = ["<script>alert(1)</script>", "=1+1", '"><img src=x onerror=alert(1)>', "</svg>&amp;", "@SUM(A1)"]


class Page(HTMLParser):
    """A page as a parser that knows nothing of the report sees it."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.ids, self.links, self.texts, self.tables, self._open = set(), [], [], [], {}, []
        self.scripts = 0
        self.feed(path.read_text("utf-8"))
        self.text = " ".join("".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.scripts += tag == "script"
        self.ids += [attributes["id"]] if "id" in attributes else []
        self.links += [attributes[key] for key in ("href", "src") if key in attributes]
        self._open.append(tag)
        if tag == "tr":
            self._rows.append([])
        if tag in ("td", "th"):
            self._rows[-1].append("")

    def handle_endtag(self, tag):
        assert self._open.pop() == tag or tag == "head" or self._open[-1] in ("meta", "link")
        while tag == "head" and self._open[-1] != "html":
            self._open.pop()

    def handle_data(self, data):
        if self._open[-1:] == ["caption"]:
            self._rows = self.tables[data] = []
        if {"td", "th"} & set(self._open):
            self._rows[-1][-1] += data
        if not {"style", "script"} & set(self._open):
            self.texts.append(data)

    def table(self, start):
        """The rows of the table with this caption, by their first cells."""
        (rows,) = (rows for caption, rows in self.tables.items() if caption.startswith(start))
        return {row[0]: [cell.strip() for cell in row[1:]] for row in rows[1:]}


@pytest.fixture
def report(tmp_path):
    def make(block, **options):
        result = bundle.adjust(block, **options)
        result.write(tmp_path / "out")
        return result, Page(tmp_path / "out" / "report.html")

    return make


@pytest.fixture(scope="session")
def hostile(tmp_path_factory):
    """A block with everything in it, whose points, photos, strips and camera have names that want to be run."""
    block, _ = bundle.simulate(
        strips=4,
        photos_per_strip=7,
        points_per_photo=120,
        control_spacing=3,
        check_points=6,
        navigation="opk",
        shift="strip",
        estimate="k1,p1",
        blunder_share=0.05,
        navigation_blunders=1,
    )

    block.control.position[7, 2] += 1.5  # inside the block, where the blunder can be told from its neighbours

    def renamed(names, new):
        return Names([new.get(name, name) for name in names])

    points = dict(zip(block.control.names, HOSTILE, strict=False))
    block = replace(
        block,
        cameras={HOSTILE[0]: block.cameras["camera"]},
        points=replace(block.points, names=renamed(block.points.names, points)),
        control=replace(block.control, names=renamed(block.control.names, points)),
        photos=replace(
            block.photos,
            names=Names([f"=<b>{name}" for name in block.photos.names]),
            strip=renamed(block.photos.strip, {"1": "<i>", "2": "=1+1"}),
        ),
    )
    out = tmp_path_factory.mktemp("hostile") / "out"
    result = bundle.adjust(block, title=HOSTILE[2] + "</title>{{ 7 * 7 }}", accuracy=(1, 1))
    result.write(out)
    return result, out, Page(out / "report.html"), HOSTILE
