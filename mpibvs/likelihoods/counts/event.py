"""Which of the two labels of a binary response is the event, whose probability is modelled.

It is the later level, as in R, unless --event names the other. The response then becomes 1 for the event and 0
otherwise. A `Profile` is what the first pass over the table saw in a column: its kind, its numbers and its words.
"""

from collections.abc import Mapping
from typing import Any

from mpibvs.data.design.learning import ordered_levels
from mpibvs.data.formulas.notation import backticked
from mpibvs.data.formulas.transforms import level_number
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.spellings import TRUTH, number_label
from mpibvs.data.tables.survey import FEW, Profile
from mpibvs.data.tables.table import RawTable, listing, tidy
from mpibvs.errors import ErrorCode, InputError, as_known, suggestion
from mpibvs.likelihoods.counts.event_labels import event_caution
from mpibvs.notes import Note, NoteCode


def _labels(profile: Profile) -> list[str]:
    """The column's labels in order, so that the last is the event."""
    if profile.kind == "logical":  # true and false may each be spelt in several ways, and the commonest is shown
        spelt = {value: number_label(value) for value in profile.values}
        spelt |= {TRUTH[word.casefold()]: word for word, _ in profile.words.most_common()[::-1]}
        return [spelt[value] for value in sorted(spelt)]
    labels = {number_label(value) for value in profile.values} | set(profile.words)
    if profile.kind == "text":  # among words, one that would mark a missing number is a label too
        labels |= set(profile.missing_words)
    return ordered_levels(labels, list(profile.declared))


def _cure_for_many_values(name: str, profile: Profile) -> str:
    if profile.kind == "text" and profile.words:
        commonest, _ = profile.words.most_common(1)[0]
        return (
            "Correct the cells, name those that mark missing values with --missing, or set one value against the rest "
            f"""with a response such as I({backticked(name)} == "{commonest}")."""
        )
    if all(value.is_integer() for value in profile.values):
        return "If they count successes, add --trials; for other counts use --family poisson."
    what, divisor = ("proportion", "") if max(profile.values) <= 1 else ("percentage", " / 100")
    return (
        f"For a {what} of n trials, use the response I({backticked(name)}{divisor} * n), and give --trials 'n'. "
        "Without the numbers of trials, this family does not suit it."
    )


def _two_labels(name: str, profile: Profile) -> list[str]:
    """Those of a column, which is refused unless it has two."""
    labels = _labels(profile)
    if len(labels) < 2:
        raise InputError(f"The response '{name}' is constant, so there is nothing to explain.", code=ErrorCode.RESPONSE)
    if len(labels) > 2:
        found = f"more than {FEW} values" if len(profile.values) > FEW else f"{len(labels)} values, {listing(labels)}"
        raise InputError(
            f"A binomial response has two values, but '{name}' has {found}. {_cure_for_many_values(name, profile)}",
            code=ErrorCode.RESPONSE,
        )
    return labels


def _chosen(given: Any, name: str, labels: list[str]) -> str:
    """The label that --event names, in any letter case or as an equal number; or without it, the later one."""
    if given is None:
        return labels[1]
    event = as_known(tidy(str(given)), labels)
    if event in labels:
        return event
    number = level_number(event)
    equal = [label for label in labels if number is not None and level_number(label) == number]
    if len(equal) != 1:
        hint = suggestion(event, labels)
        raise InputError(
            f"--event is '{given}', which '{name}' never is.{hint} Choose from {listing(labels)}.",
            code=ErrorCode.SETTING,
        )
    return equal[0]


def as_event(
    response: Variable, given: Any, profiles: Mapping[str, Profile], table: RawTable
) -> tuple[Variable, str, tuple[Note, ...]]:
    """Return the response as 1 for the event and 0 otherwise; the event's label; and a caution if it looks wrong."""
    if not response.column:  # an expression, which must give 0 or 1
        event = _chosen(given, response.name, ["0", "1"])
        if event == "0":
            response = Variable(response.name, ("-", ("number", 1.0), response.tree))
        return response, event, ()

    profile = profiles[response.column]
    labels = _two_labels(response.name, profile)
    event = _chosen(given, response.name, labels)
    indicator = Variable(response.name, ("level", profile.name, event))
    if given is not None or profile.kind == "logical":
        return indicator, event, ()

    caution = event_caution(response.name, event, labels[0])
    if caution:
        return indicator, event, (Note(NoteCode.EVENT, caution),)
    table.notes.append(Note(NoteCode.CODING, f"The event is '{event}', against '{labels[0]}'. --event changes that."))
    return indicator, event, ()
