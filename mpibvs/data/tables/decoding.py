"""The bytes of a text file as blocks of whole lines, whatever the compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Generator
from pathlib import Path
from types import ModuleType
from typing import IO

from mpibvs.errors import InputError

HEAD_CHARACTERS = 2**17
BLOCK_CHARACTERS = 2**23
TAIL_CHARACTERS = 2**12
MAX_LINE_CHARACTERS = 2**26

_COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY&SY": bz2, rb"\xfd7zXZ": lzma}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_ESCAPED_BYTES = re.compile("[\udc80-\udcff]+")
_HALF_WIDTH_KANA = re.compile("[\uff61-\uff9f]")  # what other code pages turn into when read as Japanese
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950", "cp1252"]


def _decompressor(path: Path) -> ModuleType | None:
    with path.open("rb") as file:
        head = file.read(10)
    return next((module for magic, module in _COMPRESSIONS.items() if re.match(magic, head)), None)


def is_compressed(path: Path) -> bool:
    return _decompressor(path) is not None


def open_bytes(path: Path) -> IO[bytes]:
    """The content of a file, decompressed if need be."""
    return (_decompressor(path) or io).open(path, "rb")


def find_encoding(head: bytes, name: str, given: str | None, notes: list[str]) -> str:
    if given is not None:
        try:
            "a".encode(given)
        except (LookupError, ValueError):
            raise InputError(f"--encoding '{given}' is not known. Examples are utf-8, utf-16 and cp1252.") from None
        return given
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
        raise InputError(f"{name} has NUL bytes, so it is damaged or of no known format. Save it as CSV or xlsx.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Western text has accented letters here and there, and too few of them for a statistical guess.
        if re.search(rb"[\x80-\xff]{4}", head):
            from charset_normalizer import from_bytes

            foreign = b"\n".join(line for line in head.splitlines()[:-1] if not line.isascii())
            for match in from_bytes(foreign, cp_isolation=_CODE_PAGES):
                if not _HALF_WIDTH_KANA.search(str(match)):
                    notes.append(_guessed(name, match.encoding))
                    return match.encoding
    return "utf-8"


def _guessed(name: str, encoding: str) -> str:
    return f"{name} is not UTF-8 and is read as {encoding}. If names look wrong, give --encoding."


def _as_western(match: re.Match[str]) -> str:
    return match[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _cut(text: str, spare: int) -> int:
    """The end of a line outside quotes with at least `spare` characters after it, or 0 if there is none."""
    first = cut = text.rfind("\n", 0, max(0, len(text) - spare)) + 1
    quotes = text.count('"', 0, cut) if '"' in text else 0
    while cut > max(first // 2, first - HEAD_CHARACTERS):
        if quotes % 2 == 0:
            return cut
        previous = text.rfind("\n", 0, cut - 1) + 1
        quotes -= text.count('"', previous, cut)
        cut = previous
    return first  # a lone quotation mark, as in 5" nails


def text_blocks(path: Path, name: str, given: str | None, notes: list[str]) -> Generator[tuple[str, bool], None, None]:
    """Blocks of whole lines, each with whether it is the last. The first and the last are small."""
    with open_bytes(path) as stream:
        encoding = find_encoding(stream.read(HEAD_CHARACTERS), name, given, notes)
    lenient = given is None and encoding == "utf-8"
    with io.TextIOWrapper(open_bytes(path), encoding, "surrogateescape" if lenient else "strict") as file:

        def read(size: int) -> str:
            try:
                text = file.read(size)
            except UnicodeError as error:
                raise InputError(f"{name} is not valid {encoding} text. Name its encoding with --encoding.") from error
            if lenient and not text.isascii() and _ESCAPED_BYTES.search(text):
                notes.append(_guessed(name, "cp1252"))
                return _ESCAPED_BYTES.sub(_as_western, text)
            return text

        text = read(HEAD_CHARACTERS).lstrip("\N{ZERO WIDTH NO-BREAK SPACE}")
        while (lines := text.count("\n")) < 20 and len(text) < (BLOCK_CHARACTERS if lines > 3 else MAX_LINE_CHARACTERS):
            if not (more := read(max(HEAD_CHARACTERS, len(text) // 8))):
                break
            text += more
        more = read(TAIL_CHARACTERS)
        while more:
            text += more
            if cut := _cut(text, TAIL_CHARACTERS):
                yield text[:cut], False
                text = text[cut:]
            elif len(text) > MAX_LINE_CHARACTERS:
                raise InputError(f"{name} has a line of over {MAX_LINE_CHARACTERS:,} characters, so it is no table.")
            more = read(BLOCK_CHARACTERS)
        yield text.rstrip("\x1a"), True
