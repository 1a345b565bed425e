"""XML as a small tree with line numbers. Entities are refused, and tie points are handed over as they end."""

import codecs
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np

from blocks import limits
from blocks.errors import InputError
from blocks.formats.common.archives import Archive
from blocks.reading import Reading, finite_numbers, shown
from blocks.tables.text import unpacked


@dataclass(slots=True)
class Node:
    tag: str
    path: Path
    line: int
    text: str = ""
    children: list["Node"] = field(default_factory=list)
    attributes: dict[str, str] = field(default_factory=dict)

    def error(self, message: str) -> InputError:
        return InputError(message, self.path, self.line)

    def all(self, tag: str) -> list["Node"]:
        """The elements at a path such as Photogroups/Photogroup."""
        first, _, rest = tag.partition("/")
        found = [child for child in self.children if child.tag == first]
        return [node for child in found for node in child.all(rest)] if rest else found

    def find(self, tag: str) -> "Node | None":
        return next(iter(self.all(tag)), None)

    def word(self, tag: str, default: str | None = None) -> str:
        node = self.find(tag)
        if node is None and default is None:
            raise self.error(f"{self.tag} has no {tag}; add it, or export the block again")
        return (default or "") if node is None else node.text.strip()

    def number(self, tag: str, default: float | None = None) -> float:
        if default is not None and self.find(tag) is None:
            return default
        word = self.word(tag)
        return self.all(tag)[0]._finite(tag, word)

    def numbers(self, tag: str, count: int) -> np.ndarray:
        if len(words := self.word(tag).split()) != count:
            raise self.all(tag)[0].error(f"{tag} has {len(words)} numbers; give {count}")
        return np.array([self.all(tag)[0]._finite(tag, word) for word in words])

    def attribute(self, name: str) -> str:
        if name not in self.attributes:
            raise self.error(f"{self.tag} has no {name}; add it, or export the file again")
        return self.attributes[name].strip()

    def numeric_attribute(self, name: str, default: float | None = None) -> float:
        if default is not None and name not in self.attributes:
            return default
        return self._finite(name, self.attribute(name))

    def _finite(self, name: str, word: str) -> float:
        if (found := finite_numbers([word], 1)) is None:
            raise self.error(f"{name} is {shown(word)}; give a finite number")
        return found[0]


def xml_pieces(path: Path) -> Iterator[bytes]:
    """The bytes of an XML file, which may be packed or in a zip archive."""
    if path.suffix.lower() != ".xmlz":
        yield from unpacked(path)
        return
    archive = Archive(path)
    if len(members := [name for name in archive.names if name.lower().endswith(".xml")]) != 1:
        raise InputError("it is not a zip archive of one XML file; export it again", path)
    yield from archive.pieces(members[0])


def _in_utf8(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """expat knows no code page of several bytes a letter, such as GBK."""
    first = next(pieces, b"")
    declared = re.match(rb"""(<\?xml[^>]*encoding=["'])([\w-]+)""", first)
    if declared is None or declared[2].lower().startswith(b"utf"):
        return chain([first], pieces)
    first = declared[1] + b"utf-8" + first[declared.end() :]
    b" ".decode(encoding := declared[2].decode())  # refuses codecs that are not for text
    return (piece.encode() for piece in codecs.iterdecode(chain([first], pieces), encoding))


def parse(
    path: Path,
    reading: Reading,
    on_tie_point: Callable[[Node], None] | None = None,
    rootless: bool = False,
    pieces: Iterator[bytes] | None = None,
) -> Node:
    """The document. Our own processing instruction is its child `?aerobundle`. A file of tie points is `rootless`.

    `pieces` are the bytes of a document that is no file of its own.
    """
    if pieces is None:
        reading.source(path)
        pieces = xml_pieces(path)
    parser, stack = expat.ParserCreate(), [Node("the document", path, 1)]

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(stack) > limits.XML_DEPTH:
            raise stack[-1].error(f"elements are nested over {limits.XML_DEPTH} deep; is this the right file?")
        stack.append(Node(tag, path, parser.CurrentLineNumber, attributes=attributes))

    def end(tag: str) -> None:
        node = stack.pop()
        if tag == "TiePoint" and on_tie_point is not None:
            on_tie_point(node)
        else:
            stack[-1].children.append(node)

    def characters(data: str) -> None:
        if not data.isspace() and len(stack[-1].text) < 1 << 20:
            stack[-1].text += data

    def doctype(*_: Any) -> None:
        message = "it has a DOCTYPE, whose entities could expand without end; remove it"
        raise InputError(message, path, parser.CurrentLineNumber)

    def instruction(target: str, data: str) -> None:
        stack[0].children.append(Node(f"?{target}", path, parser.CurrentLineNumber, data))

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, characters
    parser.StartDoctypeDeclHandler, parser.ProcessingInstructionHandler = doctype, instruction
    if rootless:
        first = re.sub(rb"\A(\xef\xbb\xbf)?(<\?xml[^>]*>)?", rb"\g<0><TiePoints>", next(pieces, b""))
        pieces = chain([first], pieces, [b"</TiePoints>"])
    try:
        for piece in _in_utf8(pieces):
            parser.Parse(piece, False)
        parser.Parse(b"", True)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:
        message = f"it is not well-formed XML ({str(error).split(': line')[0]}); check that it is whole, and in UTF-8"
        raise InputError(message, path, parser.CurrentLineNumber) from None
    return stack[0]
