"""The response of a binomial or Poisson regression: which label is the event, and whether the counts are counts."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mpibvs.data.design.expression_text import operand
from mpibvs.data.design.learning import ordered_levels
from mpibvs.data.formulas.notation import backticked
from mpibvs.data.formulas.transforms import level_number
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import CellReader
from mpibvs.data.tables.complete_rows import Block
from mpibvs.data.tables.spellings import TRUTH, number_label
from mpibvs.data.tables.survey import FEW, Profile, profile_columns
from mpibvs.data.tables.table import RawTable, listing, tidy
from mpibvs.errors import InputError, as_known, quoted, suggestion
from mpibvs.likelihoods import NORMAL, family
from mpibvs.likelihoods.counts.event_labels import event_caution
from mpibvs.likelihoods.counts.fractions import cure_for_proportions, cure_for_rates, percentage_advice
from mpibvs.likelihoods.counts.rounding import is_fractional

_LARGEST, _FARTHEST = 1e12, 50.0  # a count, and an offset


class Distribution(NamedTuple):
    """What the user says of the response."""

    family: str
    event: Any = None
    trials: Any = None
    offset: Any = None
    dispersion: Any = None

    @property
    def is_binary(self) -> bool:
        return self.family == "binomial" and self.trials is None

    @property
    def allows_fractions(self) -> bool:
        """With a dispersion, a Poisson response may be any amount."""
        return self.dispersion is not None and not family(self.family).has_trials


class Event(NamedTuple):
    """The label of a binary response that counts as 1."""

    label: str
    caution: str = ""  # if it looks like the wrong one


def _labels(profile: Profile) -> list[str]:
    """In order, so that the last is the event, as in R."""
    numbers = {number_label(value) for value in profile.values}
    if profile.kind == "logical":
        spelt = {value: number_label(value) for value in profile.values}
        spelt |= {TRUTH[word.casefold()]: word for word, _ in profile.words.most_common()[::-1]}
        return [spelt[value] for value in sorted(spelt)]
    gaps = profile.gap_words if profile.kind == "text" else ()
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


def as_case_control(profile: Profile, asked: Distribution, reader: CellReader) -> dict[str, Profile]:
    """PLINK writes 1 for a control, 2 for a case and 0 for neither. Returns the new profile, if that is the coding."""
    if profile.values != {0, 1, 2} or "0" in reader.not_missing or not (asked.is_binary or asked.family == NORMAL):
        return {}
    reader.zero_is_gap.add(profile.name)
    reader.table.notes.append(f"As in PLINK, 0 in '{profile.name}' is a gap. If it is a value, give --not-missing 0.")
    return profile_columns(reader, [profile.name], ())


def as_event(
    response: Variable, given: Any, profiles: Mapping[str, Profile], table: RawTable
) -> tuple[Variable, Event]:
    """The response as 1 for the event and 0 otherwise, and that event."""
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
        return response if event == "1" else opposite, Event(event)
    caution = ""
    if given is None and profile.kind != "logical":
        caution = event_caution(response.name, event, labels[0])
        if not caution:
            table.notes.append(f"The event is '{event}', against '{labels[0]}'. --event changes that.")
    return Variable(response.name, ("level", profile.name, event)), Event(event, caution)


def _whole(values: np.ndarray, what: str, block: Block, cure: Callable[[], str] | None) -> np.ndarray:
    """`cure` gives the advice for values that are not whole. Without one they are allowed."""
    faults = {"negative": values < 0, "too large": values > _LARGEST}
    if cure is not None:
        faults["not whole"] = is_fractional(values)
    for fault, rows in faults.items():
        if rows.any():
            row = int(rows.argmax())
            advice = "Correct it, or name it with --missing if it marks a gap."
            if cure is not None and fault == "not whole":
                advice = cure()
            raise InputError(f"{what} is {fault} in {block.locate(row)}, where it is {values[row]:.10g}. {advice}")
    return values if cure is None else np.rint(values)


def counts_in(
    block: Block, asked: Distribution, response: Variable, quantities: Mapping[str, Variable]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's count and its trials."""
    values, what = response.values(block.columns, block.locate), f"The count '{response.name}'"
    if asked.is_binary and (others := (values != 0) & (values != 1)).any():
        raise InputError(
            f"A binomial response is 0 or 1, but '{response.name}' has another value in "
            f"{block.locate(int(others.argmax()))}. If it counts successes, add --trials."
        )
    trials = quantities.get("trials")
    if trials is None:
        cure = partial(cure_for_rates, response, quantities.get("offset"), block.columns)
        return _whole(values, what, block, None if asked.allows_fractions else cure), np.ones(len(block))
    given = trials.values(block.columns, block.locate) + np.zeros(len(block))
    totals = _whole(given, f"The number of trials '{trials.name}'", block, lambda: "Give whole numbers.")
    counts = _whole(values, what, block, partial(cure_for_proportions, response, trials, block.columns))
    if (counts > totals).any():
        row = int(np.argmax(counts > totals))
        percentage = percentage_advice(response, trials, block.columns)
        raise InputError(
            f"'{response.name}' has {counts[row]:.0f} successes of {totals[row]:.0f} trials in {block.locate(row)}. "
            "Correct the row, and mind that --trials counts the successes and the failures together."
            + (f" {percentage}" if percentage else "")
        )
    return counts, totals


def rates_in(block: Block, asked: Distribution, response: Variable, quantities: Mapping[str, Variable]) -> np.ndarray:
    """The response for each trial, or for each unit of exposure. It is NaN in a row of no trials."""
    values = response.values(block.columns, block.locate)
    with np.errstate(invalid="ignore"):
        if "trials" in quantities:
            return values / quantities["trials"].values(block.columns, block.locate)
    if "offset" in quantities and not family(asked.family).has_trials:
        return values / np.exp(offsets_in(block, quantities["offset"]))
    return values


def offsets_in(block: Block, offset: Variable) -> np.ndarray:
    values = offset.values(block.columns, block.locate) + np.zeros(len(block))
    if (far := np.abs(values) > _FARTHEST).any():
        logarithm = quoted(f"log({operand(offset)})")
        raise InputError(
            f"The offset '{offset.name}' is {values[far.argmax()]:g} in {block.locate(int(far.argmax()))}. It is added "
            f"to the linear predictor, so for an exposure give --offset {logarithm}."
        )
    return values
