"""A result as plain numbers: `arrays` (see `schema`) and `facts`. The public result classes are built on it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mpibvs.errors import InputError, as_known, suggestion
from mpibvs.formulas.term_lists import split_terms
from mpibvs.limits import MAX_COLUMNS
from mpibvs.model.refit import refit
from mpibvs.results.schema import VARIABLES
from mpibvs.results.subject import INTERCEPT, Subject
from mpibvs.settings import LEVEL, Names, checked_level
from mpibvs.version import __version__

KINDS = ("exact", "sample", "compare", "best", "shard", "dry-run")
_ONLY_OF_HELD = ("frequency", "ess", "r_hat", "chain_", "conditional_", "coefficient_se")


class _Triple(NamedTuple):
    terms: tuple[str, ...]
    log10_bf: float | None  # None for a model with no g-prior
    probability: float | None  # None where the method cannot know it


class Model(_Triple):
    """One model: its candidate terms, its Bayes factor against the model with none, and its posterior probability.

    It unpacks as those three. `r_squared` is that of least squares, with the terms that are in every model.
    """

    r_squared: float | None = None

    def explaining(self, r_squared: float) -> Self:
        """The same model, with its `r_squared` set."""
        self.r_squared = float(r_squared) if math.isfinite(r_squared) else None
        return self

    def to_json(self) -> dict[str, Any]:
        """As in `--json`."""
        parts = self._asdict() | {"terms": list(self.terms), "r_squared": self.r_squared}
        return {key: value for key, value in parts.items() if value is not None}


class Absent(InputError, AttributeError):
    """The result does not hold this quantity."""


@dataclass(eq=False, repr=False)
class Record:
    subject: Subject
    arrays: dict[str, np.ndarray]
    facts: dict[str, Any]  # plain JSON: scalars, `settings`, `notes` and `run`
    version: str = field(default=__version__)  # of the program that computed it
    kind: str = field(default="", kw_only=True)

    @property
    def terms(self) -> list[str]:
        """The candidate terms, in order."""
        candidates = self.subject.design.candidates
        return list(candidates.names) if candidates else self.held_terms

    @property
    def held_terms(self) -> list[str]:
        """Those that `arrays` are about. Of a wide table, the probable ones and those in a stored model."""
        return self.subject.design.term_names

    @property
    def n_obs(self) -> int:
        """The rows used."""
        return self.subject.design.n_obs

    @property
    def notes(self) -> list[str]:
        """What the run warned of."""
        return self.facts["notes"]

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that repeat the run."""
        return self.facts["settings"]

    @property
    def cautions(self) -> dict[str, str]:
        """Those notes that say how the data may mislead, by kind: gaps, strays, response or residuals."""
        return self.facts.get("cautions", {})

    @property
    def level(self) -> float:
        """The probability within the coefficients' credible intervals."""
        return self.settings.get("level", LEVEL)

    @property
    def named_model(self) -> np.ndarray | None:
        """The row of booleans of the model that is shown beside the average, if one is."""
        return self.chosen(self.settings.get("model")) if "top_included" in self.arrays else None

    def stop_notes(self) -> list[str]:
        """What to say beside anything that is computed from a run which stopped early."""
        if self.facts.get("tolerance_met") is False:
            return ["This rests on the models seen by a run that stopped before it met its tolerance."]
        return []

    def showing(self, *, level: float | None = None, model: Names | None = None) -> Self:
        """The same result, whose summary, tables, page and JSON have intervals at this level, or this model too."""
        if level is None and model is None:
            return self
        settings = self.settings | ({} if level is None else {"level": checked_level(level)})
        if model is not None:
            if (chosen := self.chosen(model)) is not None:
                self.subject.fitting(chosen)
            settings["model"] = model if isinstance(model, str) or chosen is None else list(self.names(chosen)) or "1"
        return replace(self, facts=self.facts | {"settings": settings})

    def coordinates(self) -> dict[str, Any]:
        """The labels along each dimension of the arrays."""
        coefficients = self.subject.coefficient_names
        return {
            "term": self.held_terms,
            "other_term": self.held_terms,
            "candidate": self.terms,
            "coefficient": coefficients,
            "other_coefficient": coefficients,
            "bound": ["lower", "upper"],
            "size": np.arange(len(self.held_terms) + 1),
            "rank": np.arange(1, len(self.arrays.get("top_log10_bf", ())) + 1),
            "method": self.facts.get("methods"),
        }

    def held(self, name: str) -> np.ndarray:
        """One of `arrays`, or an error that says why it is absent."""
        if name not in self.arrays:
            cure = "Run it again with --coefficients." if name.startswith(("coefficient", "conditional")) else ""
            cure = "Only a run of `exact` with --tolerance has bounds." if name.endswith("_bounds") else cure
            cure = "Join all the shards with `merge` first." if self.kind == "shard" else cure
            raise Absent(f"This result of `{self.kind}` holds no {name.replace('_', ' ')}. {cure}".strip())
        return self.arrays[name]

    def spread(self, array: np.ndarray, axes: tuple[str, ...], fill: Any = 0) -> tuple[np.ndarray, dict[str, Any]]:
        """An array over all the terms and not only those held, unless it would be huge; and the labels of its axes."""
        labels, candidates = self.coordinates(), self.subject.design.candidates
        if candidates is None or (array.ndim > 1 and len(candidates.names) > MAX_COLUMNS):
            return array, labels
        fixed, places = labels["coefficient"][: -len(candidates.held)], dict[str, np.ndarray]()
        labels["size"], places["size"] = np.arange(len(candidates.names) + 1), labels["size"]
        for first, axis in (([], "term"), (fixed, "coefficient")):
            labels[axis] = labels[f"other_{axis}"] = first + candidates.names
            places[axis] = places[f"other_{axis}"] = np.append(np.arange(len(first)), len(first) + candidates.held)
        sides = list(zip(axes, array.shape, strict=True))
        whole = np.full([len(labels[axis]) if axis in places else length for axis, length in sides], fill, array.dtype)
        whole[np.ix_(*(places.get(axis, np.arange(length)) for axis, length in sides))] = array
        return whole, labels

    def array(self, name: str) -> np.ndarray:
        """One of `arrays`, spread over all the terms, or an error that says why it is absent."""
        if self.subject.design.candidates is None or f"candidate_{name}" in self.arrays:
            return self.arrays.get(f"candidate_{name}", self.held(name))
        array = self.held(name)
        fill = array[0] if name == "prior_inclusion" else np.nan if name.startswith(_ONLY_OF_HELD) else 0
        return self.spread(array, VARIABLES[name][0], fill)[0]

    def names(self, included: np.ndarray) -> tuple[str, ...]:
        """The terms that a row of booleans includes."""
        terms = self.subject.design.terms
        return tuple(terms[index].name for index in np.flatnonzero(included))

    def named(self, terms: str | Iterable[str]) -> set[str]:
        """The candidates among these terms. Those in every model may be named too."""
        names, always = self.terms, ["1", INTERCEPT, *(term.name for term in self.subject.design.always)]
        known = {*names, *always}
        wanted = [
            as_known(str(name), known) for name in (split_terms(terms, known) if isinstance(terms, str) else terms)
        ]
        if unknown := [name for name in wanted if name not in known]:
            owners = (
                f" It is part of '{term.name}'." for term in self.subject.design.terms if unknown[0] in term.columns
            )
            raise InputError(f"'{unknown[0]}' is not a candidate term.{next(owners, suggestion(unknown[0], names))}")
        return set(wanted).intersection(names)

    def mask(self, terms: str | Iterable[str]) -> np.ndarray:
        """The row of booleans that includes just these terms."""
        wanted = self.named(terms)
        if absent := sorted(wanted.difference(self.held_terms)):
            raise InputError(
                f"This result does not hold the column '{absent[0]}', which none of its stored models has. "
                "Run it again with that term in --model."
            )
        return np.array([name in wanted for name in self.held_terms])

    def chosen(self, model: Names | None) -> np.ndarray | None:
        """The row of booleans for "hpm", "mpm" or some terms. None for "average"."""
        if isinstance(model, str) and (word := as_known(model, ["hpm", "mpm", *self.held_terms])) in ("hpm", "mpm"):
            return self.held("mpm_included") if word == "mpm" else self.held("top_included")[0]
        if model is None or (isinstance(model, str) and model == "average"):
            return None
        if not isinstance(model, Iterable):
            raise InputError(f"--model is '{model}'. Give average, hpm, mpm, or the terms of one model.")
        return self.mask(model.terms if isinstance(model, Model) else model)

    def describe(self, included: np.ndarray) -> Model:
        """The model that a row of booleans includes."""
        places = np.flatnonzero((self.held("top_included") == included).all(axis=1))
        if len(places):
            return self._listed(places[0])
        subject = self.subject.fitting(included)
        fits = refit(subject.problem, included[None])
        chance = None if self.facts.get("log_sum") is None else self._share_of_sum(included)
        model = Model(self.names(included), float(fits.log_bf[0]) / math.log(10), chance)
        return model.explaining(subject.r_squared(fits.share)[0])

    def _share_of_sum(self, included: np.ndarray) -> float:
        """A model that was not seen may outweigh all that were."""
        return math.exp(min(refit(self.subject.problem, included[None]).score[0] - self.facts["log_sum"], 0.0))

    def _listed(self, rank: int) -> Model:
        arrays = self.arrays
        chance = float(arrays["top_probability"][rank]) if "top_probability" in arrays else None
        model = Model(self.names(arrays["top_included"][rank]), float(arrays["top_log10_bf"][rank]), chance)
        return model.explaining(arrays["top_r_squared"][rank])

    def top_models(self, count: int | None = None) -> list[Model]:
        """The most probable models, best first; by default all that are kept."""
        return list(map(self._listed, range(len(self.held("top_included")[:count]))))
