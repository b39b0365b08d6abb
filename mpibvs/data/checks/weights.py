"""--weights are precisions. What to say where the user may mean frequencies or survey weights."""

import re
from collections.abc import Mapping

from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.survey import FEW, Profile
from mpibvs.errors import quoted

NO_SURVEY_WEIGHTS = "mpibvs has no survey weights, and no flag stands in for them."

_FREQUENCY_NAME = re.compile(r"(?i)_?(freq|frequency|frequencies|counts?|f_?(w|wt|wgt|weight))_?")
# General names, and then those of NHANES, IPUMS, the ACS, the GSS, the ESS and the BRFSS.
_SURVEY_NAME = re.compile(
    r"(?i)(survey|svy|samp|sample|sampling|design|final|person|household|hh|p)[ _.]?(w|wt|wgt|weight)s?|ipt?w"
    r"|wt(mec|int)\w*|perwt|wtfinl|p?wgtp|wtss\w*|dweight|pspwght|anweight|_?llcpwt"
)


def frequency_advice(weights: Variable) -> str:
    return (
        f"If '{weights.name}' counts identical rows, as frequency weights do, give --frequency {quoted(weights.name)} "
        "instead."
    )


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
        notes.append(f"{meaning} {frequency_advice(weights)} If it holds survey weights: {NO_SURVEY_WEIGHTS}")
    return notes
