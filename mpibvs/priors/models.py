"""Priors on models, as `--model-prior`, `--term-prior`, `--max-size` and `--heredity` give them.

A model's size is its number of candidate terms. Every prior here has the form

    log weight = size_weights[size] + the sum of log_odds[term] over the model's terms,

up to a constant that `mass.py` finds. Under strong heredity, a model that has a term without all of that term's
parents, such as a product without its factors, has no weight.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpibvs.errors import ErrorCode, InputError, as_known, suggestion
from mpibvs.priors.model_names import FORMS, WRITTEN
from mpibvs.priors.subsets import over_free

_ALIASES = {"constant": "uniform", "scottberger": "beta-binomial", "beta.binomial": "beta-binomial"}  # as in R
NEGLIGIBLE_CUT = 1e-6  # a size limit that takes less of the prior's mass goes unmentioned. A round choice


@dataclass(frozen=True)
class ModelPrior:
    """A weight for each model. A stored result keeps only the first four fields."""

    label: str  # the prior in words, for display
    size_weights: np.ndarray  # [size] the log weight of one model; minus infinity rules the size out
    log_odds: np.ndarray  # [term] what including it adds to the log weight
    parents: tuple[tuple[int, ...], ...]  # [term] the terms that it needs
    is_given_by_size: bool = False  # whether the user listed a weight for each size, with `size:w0,w1,...`
    label_without_limit: str = ""  # if the label names a limit on the size

    @property
    def is_uniform(self) -> bool:
        """Whether all allowed models are equally likely."""
        return not self.log_odds.any() and np.ptp(self.size_weights[np.isfinite(self.size_weights)]) == 0

    def among(self, count: int) -> "ModelPrior":
        """A prior that treats all terms alike, with the same weight for each size, over that many terms."""
        weights = np.append(self.size_weights, np.full(count, -math.inf))[: count + 1]
        return replace(self, size_weights=weights, log_odds=np.zeros(count), parents=((),) * count)

    def mass_up_to(self, most: int) -> float:
        """The prior probability of at most that many terms, by the size weights alone: without odds or heredity."""
        mass = over_free(np.zeros(len(self.log_odds)), self.size_weights)
        return float(mass.dimension[: most + 1].sum())

    def cut_off_at(self, most: int) -> "ModelPrior":
        """The prior with no model above that size. Its label names the limit, unless that takes next to no mass."""
        weights = np.where(np.arange(len(self.size_weights)) <= most, self.size_weights, -np.inf)
        if self.mass_up_to(most) < 1 - NEGLIGIBLE_CUT:
            plain = self.label_without_limit or self.label
            return replace(self, label=plain + _limit_words(most), size_weights=weights, label_without_limit=plain)
        return replace(self, size_weights=weights)

    def log_weight(self, models: np.ndarray) -> np.ndarray:
        """The log prior of each row of booleans, up to a constant."""
        weights = self.size_weights[models.sum(axis=1)] + models @ self.log_odds
        for term, parents in enumerate(self.parents):
            if parents:
                weights[models[:, term] & ~models[:, parents].all(axis=1)] = -math.inf
        return weights


def _limit_words(most: int) -> str:
    return f", at most {most} terms"


def _refusal(message: str) -> InputError:
    return InputError(message, code=ErrorCode.PRIOR)


def _numbers(text: str, spec: str) -> list[float]:
    """The parameters that follow the colon. `spec` is the whole of what the user gave."""
    try:
        values = [float(part) for part in text.split(",")] if text else []
    except ValueError:
        values = [math.nan]
    if not all(0 <= value < math.inf for value in values):
        raise _refusal(f"The model prior '{spec}' needs numbers that are not negative. Write {WRITTEN}")
    return values


def _logit(probability: float, what: str) -> float:
    if not 0 < probability < 1:
        raise _refusal(
            f"The prior probability of {what} is {probability:g}. Give one strictly between 0 and 1; "
            "use --always for a term that is certain, and leave out one that is impossible."
        )
    return math.log(probability / (1 - probability))


def term_probabilities(spec: str | Mapping[str, float] | None) -> dict[str, float]:
    """Read `a=0.2,b=0.9`. A comma that follows no number belongs to a name."""
    if spec is None:
        return {}
    parts = spec.split(",") if isinstance(spec, str) else [f"{key}={value}" for key, value in spec.items()]
    found = {}
    unfinished = ""  # the start of a name that has a comma in it
    for part in parts:
        text = unfinished + part
        name, _, value = text.rpartition("=")
        try:
            found[name.strip()] = float(value)
            unfinished = ""
        except ValueError:
            unfinished = text + ","
    if unfinished or "" in found:
        raise _refusal(f"Cannot read --term-prior '{spec}'. Write it as name=0.2,other=0.9.")
    return found


def _by_size(name: str, values: list[float], n_terms: int, spec: str) -> tuple[str, np.ndarray]:
    """The named prior's label, and the log weight of one model of each size."""
    sizes = np.arange(n_terms + 1)
    if name == "uniform" and not values:
        return name, np.zeros(n_terms + 1)
    if name == "bernoulli" and len(values) == 1:
        return f"bernoulli({values[0]:g})", sizes * _logit(values[0], "each term")
    if name == "beta-binomial" and len(values) in (0, 2) and all(values):
        # A model of m terms out of p weighs Beta(a + m, b + p - m). These are the ratios from each m to the next.
        a, b = values or (1.0, 1.0)
        steps = np.log(a + sizes[:-1]) - np.log(b + (n_terms - 1 - sizes[:-1]))
        return f"beta-binomial({a:g}, {b:g})", np.concatenate([[0.0], np.cumsum(steps)])
    if name == "size":
        if len(values) != n_terms + 1 or not any(values):
            raise _refusal(
                f"The model prior 'size' needs {n_terms + 1} weights, one for each size from 0 to {n_terms} and not "
                f"all zero, but has {len(values)}. Each is the weight of one model of that size, not of all of them "
                "together. To rule out large models use --max-size."
            )
        return "weights by size", np.array([math.log(value) if value else -math.inf for value in values])
    raise _refusal(f"The model prior '{spec}' has the wrong parameters. Write {WRITTEN}, with a and b above 0.")


def _log_odds(by_term: Mapping[str, float], names: Sequence[str], usual_log_odds: float) -> np.ndarray:
    """What each term's own probability adds to the odds that the size weights already give every term."""
    log_odds = np.zeros(len(names))
    for term, probability in by_term.items():
        if term not in names:
            raise InputError(
                f"--term-prior names '{term}', which is not a candidate term.{suggestion(term, names)}",
                code=ErrorCode.COLUMN,
            )
        log_odds[names.index(term)] = _logit(probability, f"'{term}'") - usual_log_odds
    return log_odds


def _rule_out_above(size_weights: np.ndarray, max_size: int) -> None:
    smallest = int(np.argmax(np.isfinite(size_weights)))
    if smallest > max_size:
        raise _refusal(
            f"The model prior gives no weight to {max_size} terms or fewer. Give --max-size {smallest} or more."
        )
    size_weights[max_size + 1 :] = -math.inf


def model_prior(
    spec: str,
    names: Sequence[str],
    parents: Sequence[tuple[int, ...]] | None = None,
    max_size: int | None = None,
    by_term: Mapping[str, float] | None = None,
) -> ModelPrior:
    """Read `--model-prior`, `--max-size` and `--term-prior`. `parents` is given under heredity alone."""
    name, _, text = str(spec).strip().lower().partition(":")
    name = _ALIASES.get(name, name)
    if name not in FORMS:
        raise _refusal(f"There is no model prior '{spec}'.{suggestion(name, FORMS)} Write {WRITTEN}")
    values = _numbers(text, spec)
    by_term = {as_known(term, names): probability for term, probability in (by_term or {}).items()}

    lists_every_term = name == "bernoulli" and len(values) == len(names) > 1
    if lists_every_term:  # that is the same as naming them all in --term-prior
        by_term = dict(zip(names, values, strict=True)) | by_term
        name = "uniform"
        values = []
    label, size_weights = _by_size(name, values, len(names), spec)

    log_odds = np.zeros(len(names))
    if by_term:
        if name not in ("uniform", "bernoulli"):
            raise _refusal(
                f"--term-prior makes terms independent, which '{spec}' does not. Drop one of the two, or give the "
                "probability of the other terms, as in --model-prior bernoulli:0.2."
            )
        log_odds = _log_odds(by_term, names, size_weights[1] if len(names) else 0.0)
        label = "a probability for each term"

    limit = ""
    if max_size is not None and max_size < len(names):
        _rule_out_above(size_weights, max_size)
        limit = _limit_words(max_size)
    heredity = "" if parents is None else ", strong heredity"
    return ModelPrior(
        label + limit + heredity,
        size_weights,
        log_odds,
        tuple(parents or [()] * len(names)),
        is_given_by_size=name == "size",
        label_without_limit=label + heredity if limit else "",
    )
