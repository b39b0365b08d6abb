"""Which of the two labels of a binary response is the event."""

from collections.abc import Mapping
from typing import Any

from mpibvs.data.design.learning import ordered_levels
from mpibvs.data.formulas.notation import backticked
from mpibvs.data.formulas.transforms import level_number
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.spellings import TRUTH, number_label
from mpibvs.data.tables.survey import FEW, Profile
from mpibvs.data.tables.table import RawTable, listing, tidy
from mpibvs.errors import InputError, as_known, suggestion
from mpibvs.likelihoods.counts.event_labels import event_caution
from mpibvs.notes import Note, NoteCode


def _labels(profile: Profile) -> list[str]:
    """In order, so that the last is the event, as in R."""
    numbers = {number_label(value) for value in profile.values}
    if profile.kind == "logical":
        spelt = {value: number_label(value) for value in profile.values}
        spelt |= {TRUTH[word.casefold()]: word for word, _ in profile.words.most_common()[::-1]}
        return [spelt[value] for value in sorted(spelt)]
    gaps = profile.missing_words if profile.kind == "text" else ()
    return ordered_levels({*numbers, *profile.words, *gaps}, list(profile.declared))


def _not_binary(name: str, labels: list[str], profile: Profile) -> InputError:
    found = f"more than {FEW} values" if len(profile.values) > FEW else f"{len(labels)} values, {listing(labels)}"
    cure = "If they count successes, add --trials; for other counts use --family poisson."
    if not all(value.is_integer() for value in profile.values):
        what, divisor = ("proportion", "") if max(profile.values) <= 1 else ("percentage", " / 100")
        cure = (
            f"For a {what} of n trials, use the response I({backticked(name)}{divisor} * n), and give --trials 'n'. "
            "Without the numbers of trials, this family does not suit it."
        )
    if profile.kind == "text" and profile.words:
        cure = (
            "Correct the cells, name those that mark gaps with --missing, or set one value against the rest with "
            f"""a response such as I({backticked(name)} == "{profile.words.most_common(1)[0][0]}")."""
        )
    return InputError(f"A binomial response has two values, but '{name}' has {found}. {cure}")


def as_event(
    response: Variable, given: Any, profiles: Mapping[str, Profile], table: RawTable
) -> tuple[Variable, str, tuple[Note, ...]]:
    """The response as 1 for the event and 0 otherwise; the event's label; and a caution if it looks wrong."""
    profile = profiles[response.column] if response.column else None
    labels = _labels(profile) if profile else ["0", "1"]
    if profile and len(labels) > 2:
        raise _not_binary(response.name, labels, profile)
    if len(labels) < 2:
        raise InputError(f"The response '{response.name}' is constant, so there is nothing to explain.")
    event = labels[1] if given is None else as_known(tidy(str(given)), labels)
    alike = [label for label in labels if level_number(label) == level_number(event) is not None]
    if event not in labels and len(alike) != 1:
        hint = suggestion(event, labels)
        raise InputError(
            f"--event is '{given}', which '{response.name}' never is.{hint} Choose from {listing(labels)}."
        )
    event = event if event in labels else alike[0]
    if profile is None:
        opposite = Variable(response.name, ("-", ("number", 1.0), response.tree))
        return response if event == "1" else opposite, event, ()
    caution = ""
    if given is None and profile.kind != "logical":
        caution = event_caution(response.name, event, labels[0])
        if not caution:
            text = f"The event is '{event}', against '{labels[0]}'. --event changes that."
            table.notes.append(Note(NoteCode.CODING, text))
    return (
        Variable(response.name, ("level", profile.name, event)),
        event,
        (Note(NoteCode.EVENT, caution),) if caution else (),
    )
