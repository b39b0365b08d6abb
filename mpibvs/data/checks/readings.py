"""Notes on how columns were read, wherever the user may have meant otherwise.

They go by each column's `Profile`, which is what a first pass over the table found in it. A word is any cell that is
neither a number nor a missing value.
"""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from mpibvs.data.tables.survey import Profile
from mpibvs.data.tables.table import RawTable, listing
from mpibvs.notes import Note, NoteCode

_FEW_ROWS = 20  # in no more, a level of one row or the numbers 1, 2, 3, ... are no surprise; a round guess


def reading_notes(profiles: Sequence[Profile], table: RawTable) -> list[Note]:
    """The notes on these columns, which are those that are used."""
    return [Note(NoteCode.CODING, text) for text in _remarks(profiles, table)]


def _remarks(profiles: Sequence[Profile], table: RawTable) -> Iterator[str]:
    unnamed = [profile.name for profile in profiles if profile.name in table.unnamed]
    if unnamed:
        yield f"Columns without a name are called after their position: {listing(unnamed)}."

    # Nothing is in doubt where the user or the file says that a column is a factor.
    guessed = [profile for profile in profiles if not profile.forced and not profile.declared]
    factors = [profile for profile in guessed if profile.kind == "text"]
    numbers = [profile for profile in guessed if profile.kind != "text"]
    mixed = [profile.name for profile in factors if profile.n_numbers]
    if mixed:
        yield f"Read as factors, because words are mixed with their numbers: {listing(mixed)}."
    from_text = [profile.name for profile in numbers if profile.n_numbers and profile.from_text]
    if from_text and table.typed:
        yield f"Read as numbers, though stored as text: {listing(from_text)}. --factors makes them factors."
    for profile in factors:
        yield from _on_levels(profile)
    row_numbers = [profile.name for profile in numbers if _only_counts_rows(profile)]
    if row_numbers:
        yield f"Used as numbers, though they only count the rows: {listing(row_numbers)}."


def _only_counts_rows(profile: Profile) -> bool:
    return profile.kind == "number" and profile.counts_rows and profile.n_numbers > _FEW_ROWS


def _on_levels(profile: Profile) -> Iterator[str]:
    """At most one remark on levels that may be slips for others."""
    alike = _alike(profile.words)
    lone = [word for word, count in profile.words.items() if count == 1]
    if alike:
        yield f"Levels of '{profile.name}' that look alike are kept apart: {listing(alike)}."
    elif lone and profile.n_words > _FEW_ROWS:
        yield f"Levels of '{profile.name}' in only one row may be misspelt: {listing(lone)}."


def _alike(words: Iterable[str]) -> list[str]:
    """Those that differ from another only in letter case, spaces, a final stop or their Unicode form."""
    spellings = defaultdict(list)
    for word in words:
        plain = unicodedata.normalize("NFKC", word).casefold().rstrip(".").replace(" ", "")
        spellings[plain].append(word)
    return [word for same in spellings.values() if len(same) > 1 for word in same]
