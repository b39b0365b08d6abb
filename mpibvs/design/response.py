"""The response of a binomial or Poisson regression: which label is the event, and whether the counts are counts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mpibvs.design.learning import ordered_levels
from mpibvs.errors import InputError, as_known, suggestion
from mpibvs.families import NORMAL, family
from mpibvs.formulas.transforms import level_number
from mpibvs.formulas.variables import Variable
from mpibvs.tables.cells import CellReader
from mpibvs.tables.complete_rows import Block
from mpibvs.tables.spellings import TRUTH, number_label
from mpibvs.tables.survey import FEW, Profile, profile_columns
from mpibvs.tables.table import RawTable, listing, tidy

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
    if profile.kind == "text" and profile.words:
        cure = (
            "Correct the cells, name those that mark gaps with --missing, or set one value against the rest with "
            f"""a response such as I({name} == "{profile.words.most_common(1)[0][0]}")."""
        )
    return InputError(f"A binomial response has two values, but '{name}' has {found}. {cure}")


def as_case_control(profile: Profile, asked: Distribution, reader: CellReader) -> dict[str, Profile]:
    """PLINK writes 1 for a control, 2 for a case and 0 for neither. Returns the new profile, if that is the coding."""
    if profile.values != {0, 1, 2} or "0" in reader.not_missing or not (asked.is_binary or asked.family == NORMAL):
        return {}
    reader.zero_is_gap.add(profile.name)
    reader.table.notes.append(f"As in PLINK, 0 in '{profile.name}' is a gap. If it is a value, give --not-missing 0.")
    return profile_columns(reader, [profile.name], ())


def as_event(response: Variable, given: Any, profiles: Mapping[str, Profile], table: RawTable) -> tuple[Variable, str]:
    """The response as 1 for the event and 0 otherwise, and the event's label."""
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
        return response if event == "1" else Variable(response.name, ("-", ("number", 1.0), response.tree)), event
    if given is None and profile.kind != "logical":
        table.notes.append(f"The event is '{event}', against '{labels[0]}'. --event changes that.")
    return Variable(response.name, ("level", profile.name, event)), event


def _whole(values: np.ndarray, what: str, block: Block, cure: str, fractions: bool = False) -> np.ndarray:
    rounded = values if fractions else np.rint(values)
    faults = {"negative": values < 0, "too large": values > _LARGEST, "not whole": np.abs(values - rounded) > 1e-6}
    for fault, rows in faults.items():
        if rows.any():
            row = int(rows.argmax())
            advice = cure if fault == "not whole" else "Correct it, or name it with --missing if it marks a gap."
            raise InputError(f"{what} is {fault} in {block.locate(row)}, where it is {values[row]:.10g}. {advice}")
    return rounded


def counts_in(
    block: Block, asked: Distribution, response: Variable, trials: Variable | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's count and its trials."""
    values, what = response.values(block.columns, block.locate), f"The count '{response.name}'"
    if asked.is_binary and (others := (values != 0) & (values != 1)).any():
        raise InputError(
            f"A binomial response is 0 or 1, but '{response.name}' has another value in "
            f"{block.locate(int(others.argmax()))}. If it counts successes, add --trials."
        )
    if trials is None:
        cure = "For a rate give the count, with the log of its exposure as --offset; or else add --dispersion auto."
        fractions = asked.dispersion is not None and not family(asked.family).has_trials
        return _whole(values, what, block, cure, fractions), np.ones(len(block))
    given = trials.values(block.columns, block.locate) + np.zeros(len(block))
    totals = _whole(given, f"The number of trials '{trials.name}'", block, "Give whole numbers.")
    counts = _whole(values, what, block, f"For a proportion, use the response I({response.name} * {trials.name}).")
    if (counts > totals).any():
        row = int(np.argmax(counts > totals))
        raise InputError(
            f"'{response.name}' has {counts[row]:.0f} successes of {totals[row]:.0f} trials in {block.locate(row)}. "
            "Correct the row, and mind that --trials counts the successes and the failures together."
        )
    return counts, totals


def offsets_in(block: Block, offset: Variable) -> np.ndarray:
    values = offset.values(block.columns, block.locate) + np.zeros(len(block))
    if (far := np.abs(values) > _FARTHEST).any():
        raise InputError(
            f"The offset '{offset.name}' is {values[far.argmax()]:g} in {block.locate(int(far.argmax()))}. It is added "
            f"to the linear predictor, so for an exposure give --offset 'log({offset.name})'."
        )
    return values
