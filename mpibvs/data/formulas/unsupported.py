"""What to say of the parts of R's formulas that have no meaning here, such as (1|g), s(x) and offset(t).

The parsers come here when they meet a | or a function that they do not know. They get the reason, and what to write in
its place, with the user's own names.
"""

import re
from typing import NamedTuple

from mpibvs.data.formulas.notation import arguments_of, find_pipes, has_comparison
from mpibvs.errors import ErrorCode, InputError, quoted

Grouping = tuple[str, ...]  # the variables whose combinations are the groups, as they were written

_NO_RANDOM_EFFECTS = "there are no random effects."
_GROUPING_FUNCTIONS = {
    "strata": "there is no conditional likelihood.",
    "cluster": "there are no clustered standard errors.",
    "frailty": _NO_RANDOM_EFFECTS,
    "Error": _NO_RANDOM_EFFECTS,
}
_SMOOTHS = ("s", "lo", "rcs", "cr", "pspline", "te", "ti", "t2")
_SHIFTS = ("lag", "lead", "shift", "diff")
_KEYWORD = re.compile(r"([\w.]+) *=(?!=) *(.*)")
_RANDOM_BASIS = re.compile(r"""bs *= *["'](re|fs)["']""")


class GroupTerm(InputError):
    """A term such as (1|g). What can take its place depends on the family and the groups, which a caller adds."""

    groupings: tuple[Grouping, ...] = ()


class Unsupported(NamedTuple):
    """Why something is refused, and the groups that it names if it is a term for groups."""

    reason: str
    groupings: tuple[Grouping, ...] = ()

    def error(self, opening: str) -> InputError:
        """The error, whose message starts with `opening`."""
        if not self.groupings:
            return InputError(f"{opening} {self.reason}", code=ErrorCode.FORMULA)
        error = GroupTerm(f"{opening} {self.reason}", code=ErrorCode.FORMULA)
        error.groupings = self.groupings
        return error


def _groupings(text: str) -> list[Grouping]:
    """The groups of a/b and of a:b are the combinations of the two. firm + year is two groupings."""
    if re.fullmatch(r"`[^`]*`|[^`]*\(.*\)", text):
        return [(text,)]
    return [tuple(name.strip() for name in re.split("[:/]", crossed)) for crossed in text.split("+")]


def about_pipe(text: str) -> Unsupported:
    """For a formula or a term with a | outside any function."""
    pipes = find_pipes(text)
    if not pipes or any(has_comparison(pipe.left + pipe.right) or not pipe.right for pipe in pipes):
        return Unsupported("'|' has no meaning here. Put a logical test inside I().")
    reason = f"'|' has no meaning here, since {_NO_RANDOM_EFFECTS}"
    if any(pipe.is_bracketed and pipe.left != "1" for pipe in pipes):
        return Unsupported(f"{reason} No flag gives random slopes. If it is a logical test, put it inside I().")
    if not all(pipe.is_bracketed for pipe in pipes):
        reason += " If it is a logical test, put it inside I()."
    return Unsupported(reason, tuple(grouping for pipe in pipes for grouping in _groupings(pipe.right)))


def about_function(function: str, text: str) -> Unsupported | None:
    """What to do without a function that `text` calls, if it is a well-known one."""
    arguments = arguments_of(function, text)
    keywords = {match[1]: match[2] for match in map(_KEYWORD.fullmatch, arguments) if match}
    values = [argument for argument in arguments if not _KEYWORD.fullmatch(argument)]
    columns = [value for value in values if not re.fullmatch(r"[\d.]+|c\(.*\)", value)] or ["x"]
    if function in _GROUPING_FUNCTIONS:
        return Unsupported(_GROUPING_FUNCTIONS[function], tuple(_groupings(":".join(columns))))
    if function == "s" and _RANDOM_BASIS.search(text):
        if len(columns) > 1 or "by" in keywords:
            return Unsupported(f"{_NO_RANDOM_EFFECTS} No flag gives random slopes.")
        return Unsupported(_NO_RANDOM_EFFECTS, (tuple(columns),))
    if function in _SMOOTHS:
        advice: str | None = _smooth(columns, keywords.get("by"))
    else:
        advice = _replacement(function, values, columns)
    return None if advice is None else Unsupported(f"there is no {function}(): {advice}")


def _smooth(columns: list[str], by: str | None) -> str:
    parts = [f"ns({column}, df=4)" for column in columns]
    if by is not None:
        parts.append(by)
    return f"for a smooth term write {' * '.join(parts)}."


def _replacement(function: str, values: list[str], columns: list[str]) -> str | None:
    """The advice for one function. `values` are its unnamed arguments, and `columns` those that are no constants."""
    if function in _SHIFTS:
        return "rows have no order here. Add that column to the table first."
    if function == "offset":
        return (
            f"for a binomial or Poisson response give --offset {quoted(columns[0])} in its place, or the sum if there "
            f"are several. From a normal response y subtract it, as in I(y - ({columns[0]}))."
        )
    if function == "cbind" and len(values) == 2:
        successes, failures = values
        return (
            f"if these are successes and failures, make I({successes}) the response, and give --family binomial with "
            f"--trials {quoted(f'{successes} + ({failures})')}. Several responses need one run each."
        )
    if function == "cbind":
        return "several responses need one run each."
    if function == "Surv":
        return "no family here takes censored times."
    if function == "c":
        return "in place of %in%, join comparisons, as in I(f == 'a' | f == 'b')."
    if function == "interaction":
        return f"for one factor of all the combinations write {':'.join(f'C({column})' for column in columns)}."
    return None
