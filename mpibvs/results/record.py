"""A result as plain numbers. The public result classes are built on it.

Every result has one layout. It *holds* some of the candidate terms, which is all of them unless the table is wide, and
`held_arrays` has their details (`stored/schema.py` lists the arrays). `candidate_arrays` has the few numbers that are
known of the other candidates too. `array` gives any of them over all the candidates.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mpibvs.data.formulas.term_lists import split_terms
from mpibvs.errors import ErrorCode, InputError, as_known, suggestion
from mpibvs.likelihoods.posterior import Fitted
from mpibvs.likelihoods.study import INTERCEPT, Study
from mpibvs.limits import MAX_COLUMNS
from mpibvs.model.refit import refit
from mpibvs.notes import Note, NoteCode, from_facts
from mpibvs.results.held import Arrays, Embedding, filler
from mpibvs.results.stored.schema import VARIABLES
from mpibvs.settings import LEVEL, Names, checked_level
from mpibvs.version import __version__

KINDS = ("exact", "sample", "compare", "best", "shard", "dry-run")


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

    code = ErrorCode.ABSENT


def fitted_from(arrays: Arrays) -> Fitted:
    """From the held arrays of a finished result."""
    best = arrays["top_included"][0]
    draws = arrays.get("draw_included", np.zeros(0, bool))
    return Fitted(best, draws.reshape(-1, len(best)), arrays.get("coefficient_mean"))


@dataclass(eq=False, repr=False)
class Record:
    study: Study
    held_arrays: Arrays
    facts: dict[str, Any]  # plain JSON: scalars, `settings`, `notes` and `run`
    version: str = field(default=__version__)  # of the program that computed it
    kind: str = field(default="", kw_only=True)
    candidate_arrays: Arrays = field(default_factory=dict, kw_only=True)

    @property
    def terms(self) -> list[str]:
        """The candidate terms, in order."""
        return list(self.study.design.candidate_names)

    @property
    def held_terms(self) -> list[str]:
        """Of a wide table, the probable terms and those in a stored model. Otherwise all."""
        return self.study.design.term_names

    @property
    def lists_all(self) -> bool:
        """Whether tables of coefficients have every candidate's. Past 10,000 they have those of the held terms."""
        return self.study.listed.holds_all

    @property
    def fitted(self) -> Fitted:
        return fitted_from(self.held_arrays)

    @property
    def n_obs(self) -> int:
        """The rows used."""
        return self.study.design.n_obs

    @property
    def notes(self) -> list[Note]:
        """What the run warned of."""
        return from_facts(self.facts)

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that repeat the run."""
        return self.facts["settings"]

    @property
    def cautions(self) -> dict[str, str]:
        """Those notes that say how the data may mislead, by kind, such as gaps, prior or dependence."""
        return self.facts.get("cautions", {})

    @property
    def level(self) -> float:
        """The probability within the coefficients' credible intervals."""
        return self.settings.get("level", LEVEL)

    @property
    def named_model(self) -> np.ndarray | None:
        """The row of booleans of the model that is shown beside the average, if one is."""
        return self.chosen(self.settings.get("model")) if "top_included" in self.held_arrays else None

    def stop_notes(self) -> list[Note]:
        """What to say beside anything that is computed from a run which stopped early."""
        if self.facts.get("tolerance_met") is False:
            text = "This rests on the models seen by a run that stopped before it met its tolerance."
            return [Note(NoteCode.UNFINISHED, text)]
        return []

    def showing(self, *, level: float | None = None, model: Names | None = None) -> Self:
        """The same result, whose summary, tables, page and JSON have intervals at this level, or this model too."""
        if level is None and model is None:
            return self
        settings = self.settings | ({} if level is None else {"level": checked_level(level)})
        shown, chosen = self.holding(model)
        if model is not None:
            if chosen is not None:
                shown.study.fitting(chosen)
            settings["model"] = model if isinstance(model, str) or chosen is None else list(shown.names(chosen)) or "1"
        return replace(shown, facts=self.facts | {"settings": settings})

    def holding(self, model: Names | None) -> tuple[Self, np.ndarray | None]:
        """The same result, which holds the terms of this model too if it has their columns; and their row in it."""
        wanted = self._wanted(model)
        result = self
        if self.lists_all and isinstance(wanted, set) and not wanted.issubset(self.held_terms):
            result = self._holding(np.flatnonzero(np.isin(self.terms, [*self.held_terms, *wanted])))
        return result, result.chosen(wanted)

    def _holding(self, terms: np.ndarray) -> Self:
        """`terms` are places among the candidates, and include the held ones."""
        study = self.study.holding(terms)
        among_all = Embedding.among_candidates(study.design)
        old_among_new = Embedding(np.searchsorted(terms, self.study.design.held), len(terms), among_all.n_fixed)
        arrays = {}
        for name, array in self.held_arrays.items():
            if name in self.candidate_arrays:
                arrays[name] = among_all.pick(self.candidate_arrays[name], VARIABLES[name][0])
            else:
                arrays[name] = old_among_new.spread(array, VARIABLES[name][0], filler(name, array))
        return replace(self, study=study, held_arrays=arrays)

    def coordinates(self, of_all: bool = False) -> dict[str, Any]:
        """The labels along each dimension of `held_arrays`, or of arrays over all the terms."""
        terms, coefficients = self.held_terms, self.study.coefficient_names
        held = {"held_term": terms, "held_coefficient": coefficients}
        if of_all:
            fixed = coefficients[: 1 + len(self.study.design.always_columns)]
            terms = self.terms
            coefficients = fixed + self.study.listed.candidate_columns
        paired = held | {"term": terms, "coefficient": coefficients}
        return {
            **paired,
            **{f"other_{axis}": labels for axis, labels in paired.items()},
            "candidate": self.terms,
            "bound": ["lower", "upper"],
            "size": np.arange(len(terms) + 1),
            "rank": np.arange(1, len(self.held_arrays.get("top_log10_bf", ())) + 1),
            "method": self.facts.get("methods"),
        }

    def held(self, name: str) -> np.ndarray:
        """One of `held_arrays`, or an error that says why it is absent."""
        if name not in self.held_arrays:
            absence = f"This result of `{self.kind}` holds no {name.replace('_', ' ')}."
            raise Absent(f"{absence} {self._way_to(name)}".strip())
        return self.held_arrays[name]

    def _way_to(self, name: str) -> str:
        """How to get a result that holds this array, if that is known."""
        if self.kind == "shard":
            return "Join all the shards with `merge` first."
        if self.kind == "dry-run":
            return "Run it again without --dry-run."
        if name.endswith("_bounds"):
            return "Only a run of `exact` with --tolerance has bounds."
        if self.kind == "best":
            return "It averages over no models: `exact` and `sample` do."
        if name.startswith(("coefficient", "conditional")):
            return "Run it again with --coefficients."
        return ""

    def spread(self, array: np.ndarray, axes: tuple[str, ...], fill: Any = 0) -> tuple[np.ndarray, dict[str, Any]]:
        """An array over all the terms and not only those held, unless it would be huge; and the labels of its axes."""
        if array.ndim > 1 and self.study.design.n_candidates > MAX_COLUMNS:
            return array, self.coordinates()
        return Embedding.among_candidates(self.study.design).spread(array, axes, fill), self.coordinates(of_all=True)

    def array(self, name: str) -> np.ndarray:
        """One of the arrays, over all the terms, or an error that says why it is absent."""
        array = self.held(name)
        if name in self.candidate_arrays:
            return self.candidate_arrays[name]
        if name not in VARIABLES:  # a shard's raw sums
            return array
        return self.spread(array, VARIABLES[name][0], filler(name, array))[0]

    def listed(self, name: str) -> np.ndarray:
        """The same over the terms that tables of coefficients list."""
        return self.array(name) if self.lists_all else self.held(name)

    def names(self, included: np.ndarray) -> tuple[str, ...]:
        """The terms that a row of booleans includes, of the held ones or of all."""
        design = self.study.design if len(included) == len(self.study.design.terms) else self.study.listed
        return tuple(design.terms[index].name for index in np.flatnonzero(included))

    def named(self, terms: str | Iterable[str]) -> set[str]:
        """The candidates among these terms. Those in every model may be named too."""
        names, always = self.terms, ["1", INTERCEPT, *(term.name for term in self.study.design.always)]
        known = {*names, *always}
        wanted = [
            as_known(str(name), known) for name in (split_terms(terms, known) if isinstance(terms, str) else terms)
        ]
        if unknown := [name for name in wanted if name not in known]:
            owners = (
                f" It is part of '{term.name}'." for term in self.study.design.terms if unknown[0] in term.columns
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

    def _wanted(self, model: Names | None) -> str | set[str] | None:
        """One of the words hpm and mpm, or a set of terms. None for the average."""
        if isinstance(model, str) and (word := as_known(model, ["hpm", "mpm", *self.held_terms])) in ("hpm", "mpm"):
            return word
        if model is None or (isinstance(model, str) and model == "average"):
            return None
        if not isinstance(model, Iterable):
            raise InputError(f"--model is '{model}'. Give average, hpm, mpm, or the terms of one model.")
        return self.named(model.terms if isinstance(model, Model) else model)

    def chosen(self, model: Names | None) -> np.ndarray | None:
        """The row of booleans for "hpm", "mpm" or some terms. None for "average"."""
        if isinstance(wanted := self._wanted(model), str):
            return self.held("mpm_included") if wanted == "mpm" else self.held("top_included")[0]
        return None if wanted is None else self.mask(wanted)

    def describe(self, included: np.ndarray) -> Model:
        """The model that a row of booleans includes."""
        places = np.flatnonzero((self.held("top_included") == included).all(axis=1))
        if len(places):
            return self._listed(places[0])
        study = self.study.fitting(included)
        fits = refit(study.problem, included[None])
        chance = None if self.facts.get("log_sum") is None else self._share_of_sum(included)
        model = Model(self.names(included), float(fits.log_bf[0]) / math.log(10), chance)
        return model.explaining(study.posterior.r_squared(fits.rss_ratio)[0])

    def _share_of_sum(self, included: np.ndarray) -> float:
        """A model that was not seen may outweigh all that were."""
        return math.exp(min(refit(self.study.problem, included[None]).score[0] - self.facts["log_sum"], 0.0))

    def _listed(self, rank: int) -> Model:
        arrays = self.held_arrays
        chance = float(arrays["top_probability"][rank]) if "top_probability" in arrays else None
        model = Model(self.names(arrays["top_included"][rank]), float(arrays["top_log10_bf"][rank]), chance)
        return model.explaining(arrays["top_r_squared"][rank])

    def top_models(self, count: int | None = None) -> list[Model]:
        """The most probable models, best first; by default all that are kept."""
        return list(map(self._listed, range(len(self.held("top_included")[:count]))))
