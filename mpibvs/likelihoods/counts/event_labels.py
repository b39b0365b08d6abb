"""Whether the label that is taken for the event looks like the wrong one, as 'control' does beside 'case'."""

import re

from mpibvs.errors import quoted

# Labels that name the absence of an outcome, but not those that are studied as outcomes too, such as 'unemployed'.
_ABSENCES = frozenset(
    """absent alive benign censor censored control controls ctl ctrl false healthy intact living neg negative never no
    noncase nonevent nonresponder nonresponse none norm normal ok okay placebo reference referent survive survived
    survivor unaffected undiseased unexposed uninfected untreated well""".split()
)
_NEGATIONS = frozenset({"no", "non", "not", "without", "never"})
_OUTCOMES = frozenset(
    """abnormal affected cancer case cases dead death deceased default died disease diseased event fraud ill infected
    malignant patient pos positive present recurrence relapse sick true tumor tumour yes""".split()
)


def _words(label: str) -> list[str]:
    """In lower case, without numbers, so that '2. No' and 'NoEvent' both have 'no'."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).casefold())


def _resemblance(words: list[str], other_words: list[str]) -> int:
    """1 for a label that names an outcome, -1 for one that names its absence, and 0 if it is unknown."""
    own = set(words).difference(other_words)
    negates_other = any("".join(words) == negation + "".join(other_words) for negation in _NEGATIONS)
    if (other_words and negates_other) or own & (_NEGATIONS | _ABSENCES):
        return -1
    return 1 if own & _OUTCOMES else 0


def event_caution(response: str, event: str, other: str) -> str:
    """Nothing, unless the other label looks more like an event."""
    event_words = _words(event)
    other_words = _words(other)
    if event_words == _words(response):  # a column 'survived' asks who survived
        return ""
    if _resemblance(event_words, other_words) >= _resemblance(other_words, event_words):
        return ""
    return (
        f"The event is '{event}', only because it is the later level of '{response}'. If the outcome of interest is "
        f"'{other}', every coefficient has the wrong sign and every odds ratio is inverted, though the inclusion "
        f"probabilities are right. For that, give --event {quoted(other)}."
    )
