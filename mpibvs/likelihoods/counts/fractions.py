"""What to advise where a count is not whole, since it is a proportion, a percentage or a rate.

These functions only word messages. Each looks at a block of the table's `columns`, so as to advise the response that
does give whole counts there. A rate's *exposure* is the time or the population that it is per unit of.
"""

import numpy as np

from mpibvs.data.checks.whole_numbers import WHOLE
from mpibvs.data.design.expression_text import exposure_of, operand
from mpibvs.data.formulas.transforms import columns_in, evaluate, is_learnt, walk
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import Columns
from mpibvs.errors import quoted
from mpibvs.likelihoods.counts.rounding import Rounded, count_behind, product_of, rounding_errors

_MOST_TRIED = 50  # columns that may be the exposure. A round guess, to bound the time of a refusal
_AMOUNTS = "For an amount that is no rate, add --dispersion auto."


def _was_multiplied(values: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether these are rounded proportions or rates that were already multiplied by their trials or exposures."""
    values, sizes = np.broadcast_arrays(values, sizes)
    values = values[sizes > 0]
    sizes = sizes[sizes > 0]
    return Rounded(values, WHOLE + sizes * rounding_errors(values / sizes)).are_counts


def percentage_advice(response: Variable, trials: Variable, columns: Columns) -> str:
    """How to give a percentage of the trials, or nothing if the rows do not allow that reading."""
    if response.column is None or is_learnt(trials.tree) or columns[response.column].max() > 100:
        return ""
    if product_of(response, trials, columns).over(100).unexplained.any():
        return ""
    return f"For a percentage, use the response I({operand(response)} / 100 * {operand(trials)})."


def cure_for_proportions(response: Variable, trials: Variable, columns: Columns) -> str:
    """Advice on a binomial count that is not whole."""
    values = evaluate(response.tree, columns)
    if np.max(values) <= 1:
        return f"For a proportion, use the response I({operand(response)} * {operand(trials)})."
    if _was_multiplied(values, evaluate(trials.tree, columns)):
        return f"It is a rounded proportion times the trials. Use the response round({operand(response)})."
    return percentage_advice(response, trials, columns) or "Correct it, since successes are whole numbers."


def rate_advice(rate: Variable, exposure: Variable, columns: Columns) -> str:
    """The response to use in place of a rate."""
    if count := count_behind(rate, exposure, columns):
        return f"use the response {count}"
    return f"use the response I({operand(rate)} * {operand(exposure)}), divided by 1000 for a rate per 1000"


def _exposures(rate: Variable, columns: Columns) -> list[Variable]:
    """The columns that could be its exposure."""
    has_events = evaluate(rate.tree, columns) > 0
    numbers = [name for name, values in columns.items() if values.dtype != object and name != rate.column]
    names = [name for name in numbers if (columns[name][has_events] > 0).all()]
    return [Variable.of_column(name) for name in names[:_MOST_TRIED]]


def offset_advice(exposure: Variable) -> str:
    return f"give --offset {quoted(f'log({operand(exposure)})')}"


def _cure_without_offset(response: Variable, columns: Columns) -> str:
    products = [node for node in walk(response.tree) if node[0] == "*"]
    multiplies_columns = any(columns_in(node[1]) and columns_in(node[2]) for node in products)
    if multiplies_columns:
        return f"If it is a rounded rate times its exposure t, give --offset 'log(t)' too. {_AMOUNTS}"
    for exposure in _exposures(response, columns):
        if count := count_behind(response, exposure, columns):
            return (
                f"It looks like a rate with the exposure '{exposure.name}'. Use the response {count}, and "
                f"{offset_advice(exposure)}."
            )
    return (
        f"For a rate with the exposure t, use the response I({operand(response)} * t), and give --offset 'log(t)'. "
        f"{_AMOUNTS}"
    )


def cure_for_rates(response: Variable, offset: Variable | None, columns: Columns) -> str:
    """Advice on a Poisson count that is not whole.

    An offset beside a rate would count the exposure twice, so a dispersion is advised only for what is no rate.
    """
    if offset is None:
        return _cure_without_offset(response, columns)
    exposure = exposure_of(offset)
    if count := count_behind(response, exposure, columns):
        return f"It is a rate, and the offset already allows for the exposure. Use the response {count}."
    if _was_multiplied(evaluate(response.tree, columns), evaluate(exposure.tree, columns)):
        return f"It is a rounded rate times the exposure. Use the response round({operand(response)})."
    if response.column is None:
        return f"The response must be the number of events. {_AMOUNTS}"
    return f"For a rate, {rate_advice(response, exposure, columns)}. {_AMOUNTS}"


def rate_caution(response: Variable, offset: Variable, columns: Columns) -> str:
    """Empty unless the response is a rate, which passes for a count if it was rounded or fractions are allowed."""
    count = count_behind(response, exposure_of(offset), columns)
    if count is None:
        return ""
    return (
        f"'{response.name}' looks like a rate. If it is, the offset '{offset.name}' counts the exposure twice, and "
        f"the answer is wrong. Use the response {count}."
    )
