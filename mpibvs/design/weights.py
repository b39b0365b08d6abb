"""--weights are precisions. What to say where the user may mean frequencies, trials, an exposure or survey weights."""

import re
from collections.abc import Mapping

import numpy as np

from mpibvs.design.expression_text import operand
from mpibvs.design.rounding import is_fractional, rate_advice
from mpibvs.errors import InputError, quoted
from mpibvs.families import family
from mpibvs.formulas.transforms import columns_in, evaluate, is_learnt
from mpibvs.formulas.variables import Variable
from mpibvs.tables.cells import CellReader, Columns
from mpibvs.tables.survey import FEW, Profile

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
    return f"If '{weights.name}' counts identical rows, give --frequency {quoted(weights.name)} instead."


def _binomial_readings(response: Variable, weights: Variable, columns: Columns, has_trials: bool) -> list[str]:
    outcomes = _numbers(response, columns)
    if is_fractional(_numbers(weights, columns)).any():
        return []
    is_proportion = is_fractional(outcomes).any()
    if has_trials or (len(np.unique(outcomes)) <= 2 and not is_proportion):
        return [_as_frequency(weights)]
    trials = f"give --trials {quoted(weights.name)} instead"
    if not is_proportion:
        return [f"If '{response.name}' counts the successes in '{weights.name}' trials, {trials}."]
    what, divisor = ("proportion", "") if outcomes.max() <= 1 else ("percentage", " / 100")
    count = f"I({operand(response)}{divisor} * {operand(weights)})"
    return [f"If '{response.name}' is a {what} of '{weights.name}' trials, use the response {count} and {trials}."]


def _poisson_readings(response: Variable, weights: Variable, columns: Columns, has_offset: bool) -> list[str]:
    counts = _numbers(response, columns)
    are_counts = not is_fractional(counts).any()
    readings = []
    if are_counts and not is_fractional(_numbers(weights, columns)).any():
        readings.append(_as_frequency(weights))
    if has_offset or not len(counts) or not len(_numbers(weights, columns)):
        return readings
    offset = f"give --offset {quoted(f'log({operand(weights)})')} instead"
    count = rate_advice(response, weights, columns)
    if are_counts:
        readings.append(
            f"If it is the exposure of the count '{response.name}', {offset}. For a rate, also {count}."
            if readings
            else f"If '{weights.name}' is the exposure of the count '{response.name}', {offset}."
        )
    else:
        readings.append(f"If '{response.name}' is a rate and '{weights.name}' its exposure, {count}, and {offset}.")
    return readings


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
    if family(name).has_trials:
        readings = _binomial_readings(response, weights, columns, "trials" in quantities)
    else:
        readings = _poisson_readings(response, weights, columns, "offset" in quantities)
    if not readings and is_fractional(_numbers(weights, columns)).any():
        readings = [f"'{weights.name}' is not whole, so it does not count identical rows, as frequency weights do."]
    cause = f"Under --family {name} the mean sets the variance, so it takes no --weights, which are precision weights."
    return InputError(" ".join([cause, *readings, f"If these are survey weights: {NO_SURVEY_WEIGHTS}"]))


def weights_note(response: Variable, weights: Variable, profiles: Mapping[str, Profile]) -> str:
    """For a normal response, where the weights' name or values suggest that they are no precisions."""
    if weights.column is None:
        return ""
    meaning = f"'{weights.name}' is taken as precision weights: a row's variance is inversely proportional to it."
    if _SURVEY_NAME.fullmatch(weights.column):
        return (
            f"{meaning} If it holds survey weights, the probabilities and intervals do not hold for the survey's "
            f"design: {NO_SURVEY_WEIGHTS}"
        )
    are_whole = all(value.is_integer() for value in profiles[weights.column].values)
    # Means of groups take many values. A response with few, in more rows than that, is that of a table of counts.
    outcomes = profiles[response.column] if response.column else None
    is_tabulated = outcomes is not None and len(outcomes.values) <= min(FEW, outcomes.n_numbers // 2)
    if are_whole and (is_tabulated or _FREQUENCY_NAME.fullmatch(weights.column)):
        return f"{meaning} {_as_frequency(weights)}"
    return ""
