"""The documents of a project, and the tables of its tie points.

Each archive holds a doc.xml. An element with a path to another archive stands for the root of that one's document.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from blocks.errors import InputError
from blocks.formats.common.archives import Archive, within
from blocks.formats.common.xml_tree import Node, parse
from blocks.reading import Reading

_DOCUMENT = "doc.xml"
_PLY = re.compile(
    rb"ply\r?\nformat binary_little_endian 1.0\r?\n(?:comment .*\n)*element vertex (\d{1,12})\r?\n"
    rb"((?:property \w+ \w+\r?\n){1,99})end_header\r?\n"
)
_OLD_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES = _OLD_TYPES | {"float": "f4", "double": "f8"}


@dataclass(frozen=True)
class Element:
    """With the archive that it was read from."""

    node: Node
    archive: Archive
    project: Path

    def opened(self, node: Node, reading: Reading) -> "Element":
        """One of the elements below it, wherever its content is."""
        if not (name := node.attributes.get("path", "")).endswith(".zip"):
            return Element(node, self.archive, self.project)
        if name in self.archive.names:
            inner = Archive(self.archive.path / name, self.archive.read(name), self.archive)
            return _root(inner, self.project, reading)
        return _in_file(within(self.project.parent, self.archive.path.parent, name, node.path), self.project, reading)

    def vertices(self, node: Node, *columns: str) -> list[np.ndarray]:
        """Some columns of the PLY file that an element names. The last is one of whole numbers."""
        content, path = self.archive.read(name := node.attribute("path")), self.archive.path / name
        try:
            if (header := _PLY.match(content)) is None:
                raise ValueError
            properties = (line.split()[1:] for line in header[2].decode().splitlines())
            layout = np.dtype(
                [(column, np.dtype(_TYPES.get(kind, kind)).newbyteorder("<")) for kind, column in properties]
            )
            rows = np.frombuffer(content, layout, int(header[1]), header.end())
            with np.errstate(invalid="ignore"):
                return [*(rows[one].astype(float) for one in columns[:-1]), rows[columns[-1]].astype(np.int64)]
        except (ValueError, TypeError):
            raise InputError(f"it is no binary PLY of {', '.join(columns)}; save the project again", path) from None


def _root(archive: Archive, project: Path, reading: Reading) -> Element:
    document = parse(archive.path / _DOCUMENT, reading, pieces=archive.pieces(_DOCUMENT))
    return Element(next(node for node in document.children if node.tag[0] != "?"), archive, project)


def _in_file(path: Path, project: Path, reading: Reading) -> Element:
    reading.source(path)
    return _root(Archive(path), project, reading)


def open_project(path: Path, reading: Reading) -> Element:
    if path.suffix.lower() == ".psz":
        return _in_file(path, path, reading)
    document = parse(path, reading).find("document")
    if document is None:
        raise InputError("it is no Metashape project; name the .psx or .psz file", path)
    name = document.attribute("path").replace("{projectname}", path.stem)
    return _in_file(within(path.parent, path.parent, name, path), path, reading)
