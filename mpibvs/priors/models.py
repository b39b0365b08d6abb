"""Priors on models: a weight for each size, times the odds of each included term, over the allowed models."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpibvs.errors import InputError, as_known, suggestion
from mpibvs.priors.model_names import FORMS, WRITTEN

_ALIASES = {"constant": "uniform", "scottberger": "beta-binomial", "beta.binomial": "beta-binomial"}  # as in R


@dataclass(frozen=True)
class ModelPrior:
    label: str
    size_weights: np.ndarray  # [size] the log weight of one model; minus infinity rules the size out
    log_odds: np.ndarray  # [term]
    parents: tuple[tuple[int, ...], ...]  # [term] the terms that it needs

    @property
    def is_uniform(self) -> bool:
        """Whether all allowed models are equally likely."""
        return not self.log_odds.any() and np.ptp(self.size_weights[np.isfinite(self.size_weights)]) == 0

    def among(self, count: int) -> "ModelPrior":
        """A prior that treats all terms alike, with the same weight for each size, over that many terms."""
        weights = np.append(self.size_weights, np.full(count, -math.inf))[: count + 1]
        return ModelPrior(self.label, weights, np.zeros(count), ((),) * count)

    def log_weight(self, models: np.ndarray) -> np.ndarray:
        """The log prior of each row of booleans, up to a constant."""
        weights = self.size_weights[models.sum(axis=1)] + models @ self.log_odds
        for term, parents in enumerate(self.parents):
            if parents:
                weights[models[:, term] & ~models[:, parents].all(axis=1)] = -math.inf
        return weights


def _numbers(text: str, spec: str) -> list[float]:
    try:
        values = [float(part) for part in text.split(",")] if text else []
    except ValueError:
        values = [math.nan]
    if not all(0 <= value < math.inf for value in values):
        raise InputError(f"The model prior '{spec}' needs numbers that are not negative. Write {WRITTEN}")
    return values


def _logit(probability: float, what: str) -> float:
    if not 0 < probability < 1:
        raise InputError(
            f"The prior probability of {what} is {probability:g}. Give one strictly between 0 and 1; "
            "use --always for a term that is certain, and leave out one that is impossible."
        )
    return math.log(probability / (1 - probability))


def term_probabilities(spec: str | Mapping[str, float] | None) -> dict[str, float]:
    """Read `a=0.2,b=0.9`. A comma that follows no number belongs to a name."""
    if spec is None:
        return {}
    found, name = {}, ""
    for part in spec.split(",") if isinstance(spec, str) else [f"{key}={value}" for key, value in spec.items()]:
        name, _, value = (text := name + part).rpartition("=")
        try:
            found[name.strip()], name = float(value), ""
        except ValueError:
            name = text + ","
    if name or "" in found:
        raise InputError(f"Cannot read --term-prior '{spec}'. Write it as name=0.2,other=0.9.")
    return found


def _by_size(name: str, values: list[float], n_terms: int, spec: str) -> tuple[str, np.ndarray]:
    sizes = np.arange(n_terms + 1)
    if name == "uniform" and not values:
        return name, np.zeros(n_terms + 1)
    if name == "bernoulli" and len(values) == 1:
        return f"bernoulli({values[0]:g})", sizes * _logit(values[0], "each term")
    if name == "beta-binomial" and len(values) in (0, 2) and all(values):
        a, b = values or (1.0, 1.0)
        steps = np.log(a + sizes[:-1]) - np.log(b + (n_terms - 1 - sizes[:-1]))
        return f"beta-binomial({a:g}, {b:g})", np.concatenate([[0.0], np.cumsum(steps)])
    if name == "size":
        if len(values) != n_terms + 1 or not any(values):
            raise InputError(
                f"The model prior 'size' needs {n_terms + 1} weights, one for each size from 0 to {n_terms} and not "
                f"all zero, but has {len(values)}. Each is the weight of one model of that size, not of all of them "
                "together. To rule out large models use --max-size."
            )
        return "weights by size", np.array([math.log(value) if value else -math.inf for value in values])
    raise InputError(f"The model prior '{spec}' has the wrong parameters. Write {WRITTEN}, with a and b above 0.")


def model_prior(
    spec: str,
    names: Sequence[str],
    parents: Sequence[tuple[int, ...]] | None = None,
    max_size: int | None = None,
    by_term: Mapping[str, float] | None = None,
) -> ModelPrior:
    """Read `--model-prior`, `--max-size` and `--term-prior`. `parents` is given under heredity alone."""
    name, _, text = str(spec).strip().lower().partition(":")
    if (name := _ALIASES.get(name, name)) not in FORMS:
        raise InputError(f"There is no model prior '{spec}'.{suggestion(name, FORMS)} Write {WRITTEN}")
    values, by_term = _numbers(text, spec), {as_known(term, names): chance for term, chance in (by_term or {}).items()}
    if name == "bernoulli" and len(values) == len(names) > 1:
        name, values, by_term = "uniform", [], {**dict(zip(names, values, strict=True)), **by_term}
    label, size_weights = _by_size(name, values, len(names), spec)
    log_odds = np.zeros(len(names))
    if by_term and name not in ("uniform", "bernoulli"):
        raise InputError(
            f"--term-prior makes terms independent, which '{spec}' does not. Drop one of the two, or give the "
            "probability of the other terms, as in --model-prior bernoulli:0.2."
        )
    for term, probability in by_term.items():
        if term not in names:
            raise InputError(f"--term-prior names '{term}', which is not a candidate term.{suggestion(term, names)}")
        log_odds[names.index(term)] = _logit(probability, f"'{term}'") - size_weights[1]
    if by_term:
        label = "a probability for each term"
    if max_size is not None and max_size < len(names):
        smallest = int(np.argmax(np.isfinite(size_weights)))
        if smallest > max_size:
            raise InputError(
                f"The model prior gives no weight to {max_size} terms or fewer. Give --max-size {smallest} or more."
            )
        size_weights[max_size + 1 :] = -math.inf
        label += f", at most {max_size} terms"
    if parents is not None:
        label += ", strong heredity"
    return ModelPrior(label, size_weights, log_odds, tuple(parents or [()] * len(names)))
