"""What a user may have meant by giving --weights with counts: frequencies, trials or an exposure.

The mean of a count fixes its variance, so --weights is refused. These are the sentences of that refusal, each a
*reading* of the weights with the flag to give instead. Only those that the table's first rows allow are offered.
"""

import numpy as np

from mpibvs.data.checks.weights import frequency_advice
from mpibvs.data.checks.whole_numbers import is_fractional
from mpibvs.data.design.expression_text import operand
from mpibvs.data.formulas.transforms import columns_in, evaluate, is_learnt
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import Columns
from mpibvs.errors import quoted
from mpibvs.likelihoods.counts.fractions import offset_advice, rate_advice
from mpibvs.likelihoods.counts.rounding import count_behind


def _numbers(variable: Variable, columns: Columns) -> np.ndarray:
    """Its known values in these rows. There are none if it holds words."""
    has_words = any(columns[name].dtype == object for name in columns_in(variable.tree, levels=False))
    if has_words or is_learnt(variable.tree):
        return np.zeros(0)
    values = np.atleast_1d(evaluate(variable.tree, columns))
    return values[np.isfinite(values)]


def _no_frequency(fractional: Variable) -> str:
    return f"Frequency weights, which count identical rows, do not suit it either, as '{fractional.name}' is not whole."


def binomial_readings(response: Variable, weights: Variable, columns: Columns, has_trials: bool) -> list[str]:
    """The weights may be frequencies, or the trials of a count or of a proportion."""
    outcomes = _numbers(response, columns)
    sizes = _numbers(weights, columns)
    if is_fractional(sizes).any():
        return [_no_frequency(weights)]
    is_proportion = is_fractional(outcomes).any()
    is_binary = len(np.unique(outcomes)) <= 2 and not is_proportion
    if has_trials or is_binary:
        return [frequency_advice(weights)]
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


def poisson_readings(response: Variable, weights: Variable, columns: Columns, has_offset: bool) -> list[str]:
    """The weights may be frequencies, or the exposure of a count or of a rate."""
    counts = _numbers(response, columns)
    sizes = _numbers(weights, columns)
    if is_fractional(sizes).any():
        frequency = _no_frequency(weights)
    elif is_fractional(counts).any():
        frequency = _no_frequency(response)
    else:
        frequency = frequency_advice(weights)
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
