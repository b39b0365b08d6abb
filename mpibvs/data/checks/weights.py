"""Notes for a user who may have given one kind of weights for another.

--weights are precisions: a row's variance is inversely proportional to its weight. --frequency counts identical rows,
and so adds to the sample size. Survey weights, the inverses of sampling probabilities, are neither. The kind is guessed
from the column's name, and from its `Profile`, which is what a first pass over the table found in it.
"""

import re
from collections.abc import Mapping

from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.survey import FEW, Profile
from mpibvs.errors import quoted
from mpibvs.notes import Note, NoteCode

NO_SURVEY_WEIGHTS = "mpibvs has no survey weights, and no flag stands in for them."
_IF_SURVEY_WEIGHTS = (
    "If it holds survey weights, the probabilities and intervals do not hold for the survey's design: "
    f"{NO_SURVEY_WEIGHTS}"
)

_FREQUENCY_NAME = re.compile(r"(?i)_?(freq|frequency|frequencies|counts?|f_?(w|wt|wgt|weight))_?")
# General names, and then those of NHANES, IPUMS, the ACS, the GSS, the ESS and the BRFSS.
_SURVEY_NAME = re.compile(
    r"(?i)(survey|svy|samp|sample|sampling|design|final|person|household|hh|p)[ _.]?(w|wt|wgt|weight)s?|ipt?w"
    r"|wt(mec|int)\w*|perwt|wtfinl|p?wgtp|wtss\w*|dweight|pspwght|anweight|_?llcpwt"
)


def frequency_advice(weights: Variable) -> str:
    """A sentence that offers --frequency in place of these --weights."""
    return (
        f"If '{weights.name}' counts identical rows, as frequency weights do, give --frequency {quoted(weights.name)} "
        "instead."
    )


def _is_named_as_survey_weights(variable: Variable) -> bool:
    return variable.column is not None and _SURVEY_NAME.fullmatch(variable.column) is not None


def _looks_like_frequencies(response: Variable, weights: Variable, profiles: Mapping[str, Profile]) -> bool:
    if weights.column is None or not all(value.is_integer() for value in profiles[weights.column].values):
        return False
    # Means of groups take many values. A response with few, in more rows than that, is that of a table of counts.
    outcomes = profiles[response.column] if response.column else None
    is_tabulated = outcomes is not None and len(outcomes.values) <= min(FEW, outcomes.n_numbers // 2)
    return is_tabulated or _FREQUENCY_NAME.fullmatch(weights.column) is not None


def weights_notes(
    response: Variable, quantities: Mapping[str, Variable], profiles: Mapping[str, Profile]
) -> list[Note]:
    """Notes where the "weights" or the "frequency" among the `quantities` seem to be of another kind."""
    weights = quantities.get("weights")
    frequency = quantities.get("frequency")
    texts = []
    if frequency is not None and _is_named_as_survey_weights(frequency):
        meaning = f"'{frequency.name}' is taken as frequency weights, which count identical rows."
        texts.append(f"{meaning} {_IF_SURVEY_WEIGHTS}")
    if weights is not None:
        meaning = f"'{weights.name}' is taken as precision weights: a row's variance is inversely proportional to it."
        if _is_named_as_survey_weights(weights):
            texts.append(f"{meaning} {_IF_SURVEY_WEIGHTS}")
        elif frequency is None and _looks_like_frequencies(response, weights, profiles):
            texts.append(f"{meaning} {frequency_advice(weights)} If it holds survey weights: {NO_SURVEY_WEIGHTS}")
    return [Note(NoteCode.CODING, text) for text in texts]
