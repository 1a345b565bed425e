"""Text files in any encoding and with any line end, compressed or not, as UTF-8."""

import codecs
import re
import zlib
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

from blocks import limits
from blocks.errors import InputError
from blocks.reading import Reading, shown

CHUNK = 1 << 20
_SAMPLE = 1 << 12
_PACKERS = {rb"\x1f\x8b\x08": "gzip", rb"BZh[1-9]1AY": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman", "cp932", "gb18030"]


def unpacked(path: Path, size: int = CHUNK) -> Iterator[bytes]:
    """The bytes of a file, which may be packed by gzip, bzip2 or xz."""
    failures: tuple[type[Exception], ...] = (OSError, EOFError, zlib.error)
    try:
        if path.exists() and not path.is_file():
            raise InputError("this is not a file; name a file", path)
        with path.open("rb") as file:
            start = file.peek(8)
            packer = next((import_module(name) for mark, name in _PACKERS.items() if re.match(mark, start)), None)
            failures += (getattr(packer, "LZMAError", OSError),)
            stream = packer.open(file) if packer else file
            left = (1 << 24) + limits.EXPANSION * path.stat().st_size
            while piece := stream.read(size):
                if (left := left - len(piece)) < 0:
                    raise InputError(f"it unpacks to over {limits.EXPANSION} times its size; unpack it yourself", path)
                yield piece
    except FileNotFoundError:
        raise InputError("there is no such file; check the path", path) from None
    except failures as error:
        raise InputError(f"it cannot be read ({error}); check that it is whole and readable", path) from None


def _encoding_of(sample: bytes, candidates: list[str]) -> str | None:
    """A few names fit many code pages equally well, so the commonest, which is listed first, is taken if it fits."""
    from charset_normalizer import from_bytes

    fitting = [name for match in from_bytes(sample, cp_isolation=candidates) for name in match.could_be_from_charset]
    return candidates[0] if candidates[0] in fitting else next(iter(fitting), None)


def _narrow(path: Path, size: int) -> Iterator[bytes]:
    """Pieces in an encoding that contains ASCII."""
    decoder = None
    try:
        for number, piece in enumerate(unpacked(path, size)):
            if number == 0 and b"\0" in piece[:_SAMPLE] and (encoding := _encoding_of(piece[:_SAMPLE], _WIDE)):
                decoder = codecs.getincrementaldecoder(encoding)()
            piece = decoder.decode(piece).encode() if decoder else piece
            yield piece.removeprefix(codecs.BOM_UTF8) if number == 0 else piece
        if decoder:
            decoder.decode(b"", final=True)
    except UnicodeError:
        raise InputError("its UTF-16 or UTF-32 text is damaged or cut short; save it again as UTF-8", path) from None


def _from_code_page(chunk: bytes, path: Path, reading: Reading) -> bytes:
    words = list(dict.fromkeys(word for word in re.split(rb"[\r\n\t,;]", chunk) if not word.isascii()))[:500]
    encoding = reading.encoding or reading.detected
    if encoding is None:
        if any(word.decode(errors="ignore").encode() == word for word in words if len(word) > 4):
            line = count_lines(chunk[: _first_fault(chunk)] + b".") if len(chunk) < CHUNK // 2 else None
            raise InputError("it mixes UTF-8 with another encoding; save it as UTF-8, or use --encoding", path, line)
        encoding = reading.detected = _encoding_of(b" ".join(words), _CODE_PAGES) or _CODE_PAGES[0]
    try:
        text = chunk.decode(encoding)
    except UnicodeError:
        raise InputError(f"it is neither UTF-8 nor {encoding}; save it as UTF-8, or use --encoding", path) from None
    if reading.encoding is None:
        reading.note(
            f"{path.name} is not Unicode and was read as {encoding}, which gives "
            f"{shown(words[0].decode(encoding, 'replace'))}; if that is wrong, name the code page with --encoding."
        )
    return text.encode()


def _first_fault(chunk: bytes) -> int | None:
    try:
        chunk.decode()
    except UnicodeDecodeError as error:
        return error.start
    return None


def _utf8(chunk: bytes, path: Path, reading: Reading) -> bytes:
    if b"\0" in chunk:
        raise InputError("it holds zero bytes, so it is damaged or not text; export it again as text", path)
    return chunk if chunk.isascii() or _first_fault(chunk) is None else _from_code_page(chunk, path, reading)


def _last_line_end(data: bytes) -> int:
    # A final CR may be half of a CRLF.
    end = cut = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
    if b'"' in data and data.count(b'"', 0, cut) % 2:  # within a quoted cell, unless the quote is a stray one
        for _ in range(limits.CELL_LINES):
            cut = data.rfind(b"\n", 0, max(cut - 1, 0)) + 1
            if cut and data.count(b'"', cut, end) % 2:
                return cut
    return end


def chunks(path: Path, reading: Reading) -> Iterator[bytes]:
    """Whole lines, about a megabyte at a time."""
    reading.source(path)
    rest = b""
    for piece in _narrow(path, CHUNK):
        if cut := _last_line_end(rest):
            yield _utf8(rest[:cut], path, reading)
        rest = rest[cut:] + piece
        if len(rest) > limits.LINE_BYTES + 2 * CHUNK:
            raise InputError(f"a line is longer than {limits.LINE_BYTES >> 20} MB; is this the right file?", path)
    if rest := rest.removesuffix(b"\x1a"):  # the end mark of DOS
        yield _utf8(rest, path, reading)


def count_lines(chunk: bytes) -> int:
    ends = chunk.count(b"\n") + (chunk.count(b"\r") - chunk.count(b"\r\n") if b"\r" in chunk else 0)
    return ends + (not chunk.endswith((b"\n", b"\r")))


def lines(path: Path, reading: Reading) -> Iterator[tuple[int, str]]:
    """Each line with its number."""
    return enumerate((line.decode() for chunk in chunks(path, reading) for line in chunk.splitlines()), 1)


def read_text(path: Path, reading: Reading, most: int) -> str:
    """A whole file of at most `most` bytes, with LF for every line end."""
    reading.source(path)
    too_large = InputError(f"it is larger than the limit of {most >> 20:,} MB; is this the right file?", path)
    if path.is_file() and path.stat().st_size > most:
        raise too_large
    data = bytearray()
    for piece in _narrow(path, CHUNK):
        data += piece
        if len(data) > most:  # it was packed
            raise too_large
    return _utf8(bytes(data), path, reading).decode().replace("\r\n", "\n").replace("\r", "\n")


def opening(path: Path) -> str:
    """The start of a file, roughly decoded, to recognise its format by."""
    return next(_narrow(path, 1 << 14), b"").decode(errors="replace").replace("\r\n", "\n").replace("\r", "\n")


def estimate_lines(path: Path) -> int:
    """A little more than the lines of a file, from the shortest lines of a few samples."""
    size, sample = path.stat().st_size, 1 << 16
    with path.open("rb") as file:
        if any(re.match(mark, file.peek(8)) for mark in _PACKERS):
            return size // 4  # a packed row of measured numbers takes more bytes than this
        density = 0.0
        for start in range(0, size, max(size // 16, sample)):
            file.seek(max(min(start, size - sample), 0))
            piece = file.read(sample)
            density = max(density, max(piece.count(b"\n"), piece.count(b"\r")) / max(len(piece), 1))
    return int(1.05 * min(density, 1 / 6) * size) + 1
