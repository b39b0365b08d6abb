"""Each kind of number, written the same way wherever a reader meets it: in the summary, the page and LaTeX."""

import math
from decimal import ROUND_CEILING, Context

_LONGEST_COUNT = 10**15  # a float does not hold every digit of much larger ones
_LARGEST_PLAIN_FACTOR = 2.9  # log10. Rounded to three digits, a smaller factor stays below 1,000


def _power(log10: float) -> str:
    """Scientific notation from a logarithm, so that the number may lie beyond the range of a float."""
    mantissa, carry = f"{10 ** (log10 % 1):.2e}".split("e")
    return f"{mantissa}e{math.floor(log10) + int(carry)}"


def count(number: float) -> str:
    return f"{round(number):,}" if number < _LONGEST_COUNT else _power(math.log10(number))


def counted(number: float, noun: str) -> str:
    return f"{count(number)} {noun}{'' if number == 1 else 's'}"


def probability(value: float) -> str:
    """Rounding never turns the unlikely into the impossible, or the likely into the certain."""
    if 0 < value < 0.0005:
        return "<0.001"
    if 0.9995 <= value < 1:
        return ">0.999"
    return f"{value:.3f}"


def lower(value: float) -> str:
    """Bounds are rounded outwards, so that they still hold."""
    return f"{math.floor(value * 1e4) / 1e4:z,.4f}"


def upper(value: float) -> str:
    return f"{math.ceil(value * 1e4) / 1e4:z,.4f}"


def at_most(value: float) -> str:
    """Two significant digits, rounded up."""
    return f"{float(Context(2, ROUND_CEILING).create_decimal_from_float(value)):g}"


def error(value: float) -> str:
    """A standard error, which never prints as zero."""
    return "<0.0001" if value < 0.00005 else f"{value:.4f}"


def signed(value: float) -> str:
    return f"{value:+z.4f}"


def logarithm(value: float) -> str:
    return f"{value:z,.3f}"


def significant(value: float, digits: int = 3) -> str:
    return f"{value:z#.{digits}g}".rstrip(".") if value else "0"


def coefficient(value: float) -> str:
    return significant(value, 4)


def factor(log10: float) -> str:
    """A ratio, from its logarithm."""
    return significant(10**log10) if log10 < _LARGEST_PLAIN_FACTOR else _power(log10)


def percentage(fraction: float) -> str:
    return f"{100 * fraction:.10g}%"


def odds(log10_odds: float) -> str:
    """Against the best model, whose own are 1 : 1."""
    return f"1 : {factor(-log10_odds)}"


def tally(number: int) -> str:
    """A dash for zero lets the rest of a sparse table stand out."""
    return count(number) if number else "-"
