"""The bytes of a text file as blocks of whole lines, whatever the compression, encoding and line ends.

This is the first step in reading a CSV file; `formats.delimited` cuts the blocks into cells. The encoding is the one
that the user gives, or that a byte order mark names, or else a guess, of which a note tells unless it is Unicode.
"""

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Callable, Generator
from pathlib import Path
from types import ModuleType
from typing import IO

from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import Note, NoteCode

# These sizes are round choices.
HEAD_CHARACTERS = 2**17  # the first block, from which the layout is worked out
BLOCK_CHARACTERS = 2**23  # the blocks in the middle, which bound the memory
TAIL_CHARACTERS = 2**12  # at least this is kept for the last block, where a footer is looked for
MAX_LINE_CHARACTERS = 2**26  # a file with a longer line is taken for no table
_HEAD_LINES = 20  # the first block grows to hold this many lines, if they fit in an ordinary block
_FEWEST_HEAD_LINES = 4  # and to hold this many even if they do not

_COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY&SY": bz2, rb"\xfd7zXZ": lzma}
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_ESCAPED_BYTES = re.compile("[\udc80-\udcff]+")
_HALF_WIDTH_KANA = re.compile("[\uff61-\uff9f]")  # what other code pages turn into when read as Japanese
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950", "cp1252"]

_LOPSIDED = 10  # times as many zeros in one byte of a pair as in the other, which a few other letters cannot undo


def _decompressor(path: Path) -> ModuleType | None:
    with path.open("rb") as file:
        head = file.read(10)  # the longest signature, that of bzip2
    return next((module for magic, module in _COMPRESSIONS.items() if re.match(magic, head)), None)


def is_compressed(path: Path) -> bool:
    return _decompressor(path) is not None


def open_bytes(path: Path) -> IO[bytes]:
    """The content of a file, decompressed if need be."""
    return (_decompressor(path) or io).open(path, "rb")


def find_encoding(head: bytes, name: str, given: str | None, notes: list[Note]) -> str:
    """The encoding of a file that starts with these bytes."""
    if given is not None:
        try:
            "a".encode(given)
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding '{given}' is not known. Examples are utf-8, utf-16 and cp1252.", code=ErrorCode.SETTING
            ) from None
        return given
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        return _unmarked_utf16(head, name)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        if code_page := _guess_code_page(head):
            notes.append(_guessed(name, code_page))
            return code_page
    return "utf-8"


def _unmarked_utf16(head: bytes, name: str) -> str:
    """In UTF-16, digits and Latin letters have a zero byte, which is always the first or always the second."""
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    half_of_characters = len(head) / 4
    if max(even, odd) > half_of_characters > _LOPSIDED * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    raise InputError(
        f"{name} has NUL bytes, so it is damaged or of no known format. Save it as CSV or xlsx.", code=ErrorCode.DAMAGED
    )


def _guess_code_page(head: bytes) -> str | None:
    """Western text has accented letters here and there, too few for a statistical guess, and so gets None."""
    if not re.search(rb"[\x80-\xff]{4}", head):
        return None
    from charset_normalizer import from_bytes

    foreign = b"\n".join(line for line in head.splitlines()[:-1] if not line.isascii())
    for match in from_bytes(foreign, cp_isolation=_CODE_PAGES):
        if not _HALF_WIDTH_KANA.search(str(match)):
            return match.encoding
    return None


def _guessed(name: str, encoding: str) -> Note:
    return Note(
        NoteCode.READING, f"{name} is not UTF-8 and is read as {encoding}. If names look wrong, give --encoding."
    )


def _as_western(match: re.Match[str]) -> str:
    """Bytes that were not UTF-8, read again as Windows' Western code page."""
    return match[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _cut(text: str, spare: int) -> int:
    """The end of a line outside quotes with at least `spare` characters after it, or 0 if there is none."""
    latest = text.rfind("\n", 0, max(0, len(text) - spare)) + 1
    earliest = max(latest // 2, latest - HEAD_CHARACTERS)  # no quoted cell is taken to reach back further
    cut = latest
    quotes = text.count('"', 0, cut) if '"' in text else 0
    while cut > earliest:
        if quotes % 2 == 0:
            return cut
        previous = text.rfind("\n", 0, cut - 1) + 1
        quotes -= text.count('"', previous, cut)
        cut = previous
    return latest  # a lone quotation mark, as in 5" nails


def _read_head(read: Callable[[int], str]) -> str:
    """Enough text to show the layout, even where the lines are very long."""
    text = read(HEAD_CHARACTERS).lstrip("\N{ZERO WIDTH NO-BREAK SPACE}")
    while True:
        n_lines = text.count("\n")
        limit = BLOCK_CHARACTERS if n_lines >= _FEWEST_HEAD_LINES else MAX_LINE_CHARACTERS
        if n_lines >= _HEAD_LINES or len(text) >= limit:
            return text
        more = read(max(HEAD_CHARACTERS, len(text) // 8))
        if not more:
            return text
        text += more


def text_blocks(path: Path, name: str, given: str | None, notes: list[Note]) -> Generator[tuple[str, bool], None, None]:
    """Blocks of whole lines, each with whether it is the last. The first and the last are small."""
    with open_bytes(path) as stream:
        encoding = find_encoding(stream.read(HEAD_CHARACTERS), name, given, notes)
    lenient = given is None and encoding == "utf-8"
    with io.TextIOWrapper(open_bytes(path), encoding, "surrogateescape" if lenient else "strict") as file:

        def read(size: int) -> str:
            try:
                text = file.read(size)
            except UnicodeError as error:
                raise InputError(
                    f"{name} is not valid {encoding} text. Name its encoding with --encoding.", code=ErrorCode.TABLE
                ) from error
            if lenient and not text.isascii() and _ESCAPED_BYTES.search(text):
                notes.append(_guessed(name, "cp1252"))
                return _ESCAPED_BYTES.sub(_as_western, text)
            return text

        text = _read_head(read)
        more = read(TAIL_CHARACTERS)
        while more:
            text += more
            cut = _cut(text, TAIL_CHARACTERS)
            if cut:
                yield text[:cut], False
                text = text[cut:]
            elif len(text) > MAX_LINE_CHARACTERS:
                raise InputError(
                    f"{name} has a line of over {MAX_LINE_CHARACTERS:,} characters, so it is no table.",
                    code=ErrorCode.TABLE,
                )
            more = read(BLOCK_CHARACTERS)
        yield text.rstrip("\x1a"), True  # DOS ends a file with Ctrl-Z
