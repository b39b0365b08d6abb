"""--weights are precisions. What to say where the user may mean frequencies, trials, an exposure or survey weights."""

import re
from collections.abc import Mapping

import numpy as np

from mpibvs.data.design.expression_text import operand
from mpibvs.data.formulas.transforms import columns_in, evaluate, is_learnt
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import CellReader, Columns
from mpibvs.data.tables.survey import FEW, Profile
from mpibvs.errors import InputError, quoted
from mpibvs.likelihoods import family
from mpibvs.likelihoods.counts.fractions import offset_advice, rate_advice
from mpibvs.likelihoods.counts.rounding import count_behind, is_fractional

NO_SURVEY_WEIGHTS = "mpibvs has no survey weights, and no flag stands in for them."

_FREQUENCY_NAME = re.compile(r"(?i)_?(freq|frequency|frequencies|counts?|f_?(w|wt|wgt|weight))_?")
# General names, and then those of NHANES, IPUMS, the ACS, the GSS, the ESS and the BRFSS.
_SURVEY_NAME = re.compile(
    r"(?i)(survey|svy|samp|sample|sampling|design|final|person|household|hh|p)[ _.]?(w|wt|wgt|weight)s?|ipt?w"
    r"|wt(mec|int)\w*|perwt|wtfinl|p?wgtp|wtss\w*|dweight|pspwght|anweight|_?llcpwt"
)


def _numbers(variable: Variable, columns: Columns) -> np.ndarray:
    """Its known values in these rows. There are none if it holds words."""
    has_words = any(columns[name].dtype == object for name in columns_in(variable.tree, levels=False))
    if has_words or is_learnt(variable.tree):
        return np.zeros(0)
    values = np.atleast_1d(evaluate(variable.tree, columns))
    return values[np.isfinite(values)]


def _as_frequency(weights: Variable) -> str:
    return (
        f"If '{weights.name}' counts identical rows, as frequency weights do, give --frequency {quoted(weights.name)} "
        "instead."
    )


def _no_frequency(fractional: Variable) -> str:
    return f"Frequency weights, which count identical rows, do not suit it either, as '{fractional.name}' is not whole."


def _binomial_readings(response: Variable, weights: Variable, columns: Columns, has_trials: bool) -> list[str]:
    outcomes, sizes = _numbers(response, columns), _numbers(weights, columns)
    if is_fractional(sizes).any():
        return [_no_frequency(weights)]
    is_proportion = is_fractional(outcomes).any()
    if has_trials or (len(np.unique(outcomes)) <= 2 and not is_proportion):
        return [_as_frequency(weights)]
    trials = f"give --trials {quoted(weights.name)} instead"
    if not is_proportion:
        return [
            f"If '{response.name}' counts the successes in '{weights.name}' trials, {trials}. Frequency weights, "
            "which count identical rows, would need the numbers of trials too."
        ]
    what, divisor = ("proportion", "") if outcomes.max() <= 1 else ("percentage", " / 100")
    count = f"I({operand(response)}{divisor} * {operand(weights)})"
    reading = f"If '{response.name}' is a {what} of '{weights.name}' trials, use the response {count} and {trials}."
    return [_no_frequency(response), reading]


def _poisson_readings(response: Variable, weights: Variable, columns: Columns, has_offset: bool) -> list[str]:
    counts, sizes = _numbers(response, columns), _numbers(weights, columns)
    if is_fractional(sizes).any():
        frequency = _no_frequency(weights)
    elif is_fractional(counts).any():
        frequency = _no_frequency(response)
    else:
        frequency = _as_frequency(weights)
    if has_offset or not len(counts) or not len(sizes):
        return [frequency]
    offset = f"{offset_advice(weights)} instead"
    count = rate_advice(response, weights, columns)
    if is_fractional(counts).any() or count_behind(response, weights, columns):
        exposure = f"If '{response.name}' is a rate and '{weights.name}' its exposure, {count}, and {offset}."
    else:
        exposure = (
            f"If '{weights.name}' is the exposure of the count '{response.name}', {offset}; for a rate, also {count}."
        )
    return [frequency, exposure]


def weights_refusal(
    name: str,
    response: Variable,
    quantities: Mapping[str, Variable],
    profiles: Mapping[str, Profile],
    reader: CellReader,
) -> InputError:
    """For a family other than the normal. It offers only the readings that the first rows allow."""
    weights = quantities["weights"]
    used = [*columns_in(response.tree), *columns_in(weights.tree)]
    _, columns = next(reader.typed({column: profiles[column].kind for column in used}))
    if "frequency" in quantities:
        readings = ["The frequency weights already count the identical rows."]
    elif family(name).has_trials:
        readings = _binomial_readings(response, weights, columns, "trials" in quantities)
    else:
        readings = _poisson_readings(response, weights, columns, "offset" in quantities)
    cause = f"Under --family {name} the mean sets the variance, so it takes no --weights, which are precision weights."
    return InputError(" ".join([cause, *readings, f"If these are survey weights: {NO_SURVEY_WEIGHTS}"]))


def _survey_warning(variable: Variable) -> str:
    if variable.column is None or not _SURVEY_NAME.fullmatch(variable.column):
        return ""
    return (
        "If it holds survey weights, the probabilities and intervals do not hold for the survey's design: "
        f"{NO_SURVEY_WEIGHTS}"
    )


def _looks_like_frequencies(response: Variable, weights: Variable, profiles: Mapping[str, Profile]) -> bool:
    if weights.column is None or not all(value.is_integer() for value in profiles[weights.column].values):
        return False
    # Means of groups take many values. A response with few, in more rows than that, is that of a table of counts.
    outcomes = profiles[response.column] if response.column else None
    is_tabulated = outcomes is not None and len(outcomes.values) <= min(FEW, outcomes.n_numbers // 2)
    return is_tabulated or _FREQUENCY_NAME.fullmatch(weights.column) is not None


def weights_notes(response: Variable, quantities: Mapping[str, Variable], profiles: Mapping[str, Profile]) -> list[str]:
    """Where the name or the values of the weights, or of the frequencies, suggest that they are of another kind."""
    weights, frequency = quantities.get("weights"), quantities.get("frequency")
    notes = []
    if frequency is not None and (warning := _survey_warning(frequency)):
        notes.append(f"'{frequency.name}' is taken as frequency weights, which count identical rows. {warning}")
    if weights is None:
        return notes
    meaning = f"'{weights.name}' is taken as precision weights: a row's variance is inversely proportional to it."
    if warning := _survey_warning(weights):
        notes.append(f"{meaning} {warning}")
    elif frequency is None and _looks_like_frequencies(response, weights, profiles):
        notes.append(f"{meaning} {_as_frequency(weights)} If it holds survey weights: {NO_SURVEY_WEIGHTS}")
    return notes
