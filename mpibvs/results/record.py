"""A result as plain numbers. The public result classes are built on it.

Every result has one layout. It *holds* some of the candidate terms, which is all of them unless the table is wide, and
`held_arrays` has their details (`stored/schema.py` lists the arrays). `candidate_arrays` has the few numbers that are
known of the other candidates too. `array` gives any of them over all the candidates.

A model is a row of booleans, one for each held term. The HPM is the highest probability model, and the MPM is the
median probability model, which has the terms whose inclusion probability is above one half.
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
    """One model. It unpacks as its three parameters.

    Parameters
    ----------
    terms : tuple of str
        Its candidate terms.
    log10_bf : float or None
        The log10 of its Bayes factor against the model with no candidate term. None if it has none.
    probability : float or None
        Its posterior probability. None where the method cannot know it.

    Attributes
    ----------
    r_squared : float or None
        The fraction of the variation, or of the deviance, that it explains with the terms that are in every model.

    Examples
    --------
    >>> import mpibvs
    >>> model = mpibvs.exact("la-ozone", "ozone ~ humidity").hpm
    >>> model.terms, model.probability > 0.99
    (('humidity',), True)
    """

    r_squared: float | None = None

    def explaining(self, r_squared: float) -> Self:
        """The same model, with its `r_squared` set.

        Parameters
        ----------
        r_squared : float
            A value that is not finite is kept as None.
        """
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
    """The study, the arrays and the scalar facts of one run. `kind` is one of `KINDS`."""

    study: Study
    held_arrays: Arrays
    facts: dict[str, Any]  # plain JSON: scalars, `settings`, `notes` and `run`
    version: str = field(default=__version__)  # of the program that computed it
    kind: str = field(default="", kw_only=True)
    candidate_arrays: Arrays = field(default_factory=dict, kw_only=True)

    @property
    def terms(self) -> list[str]:
        """The candidate terms, in order.

        Examples
        --------
        >>> import mpibvs
        >>> mpibvs.exact("la-ozone", "ozone ~ wind + humidity").terms
        ['wind', 'humidity']
        """
        return list(self.study.design.candidate_names)

    @property
    def held_terms(self) -> list[str]:
        """The terms with all their details: of a wide table, those that are probable or in a stored model.

        Examples
        --------
        >>> import mpibvs
        >>> mpibvs.exact("la-ozone", "ozone ~ wind + humidity").held_terms
        ['wind', 'humidity']
        """
        return self.study.design.term_names

    @property
    def lists_all(self) -> bool:
        """Whether tables of coefficients have every candidate's. Past 10,000 they have those of the held terms."""
        return self.study.listed.holds_all

    @property
    def fitted(self) -> Fitted:
        """The best model, the stored draws and the averaged coefficients, from which the residuals come."""
        return fitted_from(self.held_arrays)

    @property
    def n_obs(self) -> int:
        """The number of rows used.

        Examples
        --------
        >>> import mpibvs
        >>> mpibvs.exact("la-ozone", "ozone ~ humidity").n_obs
        346
        """
        return self.study.design.n_obs

    @property
    def notes(self) -> list[Note]:
        """What the run warned of. Each is a string that also has a `code`.

        Examples
        --------
        >>> import mpibvs
        >>> result = mpibvs.exact("la-ozone", "ozone ~ humidity")
        >>> "rows_left_out" in [note.code for note in result.notes]
        True
        """
        return from_facts(self.facts)

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that repeat the run.

        Examples
        --------
        >>> import mpibvs
        >>> mpibvs.exact("la-ozone", "ozone ~ humidity").settings["formula"]
        'ozone ~ humidity'
        """
        return self.facts["settings"]

    @property
    def cautions(self) -> dict[str, str]:
        """Those notes that say how the data may mislead, by their codes, such as "prior" or "dependence".

        Examples
        --------
        >>> import mpibvs
        >>> "prior" in mpibvs.exact("la-ozone", "ozone ~ humidity").cautions
        False
        """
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
        """The same result, whose summary, tables, page and JSON have intervals at this level, or this model too.

        Parameters
        ----------
        level : float, optional
            The probability within the coefficients' credible intervals.
        model : str or list of str, optional
            "hpm", "mpm", or the terms of one model, whose coefficients are shown beside the average.

        Examples
        --------
        >>> import mpibvs
        >>> result = mpibvs.exact("la-ozone", "ozone ~ wind + humidity")
        >>> result.showing(model=["wind"]).to_json()["model"]["terms"]
        ['wind']
        """
        if level is None and model is None:
            return self
        settings = dict(self.settings)
        if level is not None:
            settings["level"] = checked_level(level)
        shown, chosen = self.holding(model)
        if chosen is not None:
            shown.study.fitting(chosen)  # a model that cannot be fitted is refused now, and not when it is printed
        if chosen is not None and not isinstance(model, str):
            settings["model"] = list(shown.names(chosen)) or "1"
        elif model is not None:
            settings["model"] = model
        return replace(shown, facts=self.facts | {"settings": settings})

    def holding(self, model: Names | None) -> tuple[Self, np.ndarray | None]:
        """The same result, which holds the terms of this model too if it has their columns; and their row in it.

        Parameters
        ----------
        model : str, list of str or None
            As for `chosen`.
        """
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
        """The labels along each dimension of the arrays.

        Parameters
        ----------
        of_all : bool
            Whether the arrays are over all the candidates, and not only the held terms.
        """
        terms = self.held_terms
        coefficients = self.study.coefficient_names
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
        """One of the arrays, over the held terms, or an error that says why it is absent.

        Parameters
        ----------
        name : str
            A variable of the result file, such as "inclusion".
        """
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
        """An array over all the terms and not only those held, unless it would be huge; and the labels of its axes.

        Parameters
        ----------
        array : ndarray
            Over the held terms.
        axes : tuple of str
            The names of its dimensions, such as ("draw", "term").
        fill : scalar
            The value for a term that is not held.
        """
        if array.ndim > 1 and self.study.design.n_candidates > MAX_COLUMNS:
            return array, self.coordinates()
        return Embedding.among_candidates(self.study.design).spread(array, axes, fill), self.coordinates(of_all=True)

    def array(self, name: str) -> np.ndarray:
        """One of the arrays, over all the terms, or an error that says why it is absent.

        Parameters
        ----------
        name : str
            A variable of the result file, such as "inclusion".
        """
        array = self.held(name)
        if name in self.candidate_arrays:
            return self.candidate_arrays[name]
        if name not in VARIABLES:  # a shard's raw sums
            return array
        return self.spread(array, VARIABLES[name][0], filler(name, array))[0]

    def listed(self, name: str) -> np.ndarray:
        """One of the arrays, over the terms that tables of coefficients list. See `lists_all`.

        Parameters
        ----------
        name : str
            A variable of the result file, such as "coefficient_mean".
        """
        return self.array(name) if self.lists_all else self.held(name)

    def names(self, included: np.ndarray) -> tuple[str, ...]:
        """The terms of a model.

        Parameters
        ----------
        included : ndarray of bool
            One for each held term, or one for each candidate.
        """
        design = self.study.design if len(included) == len(self.study.design.terms) else self.study.listed
        return tuple(design.terms[index].name for index in np.flatnonzero(included))

    def named(self, terms: str | Iterable[str]) -> set[str]:
        """The candidates among these terms. An unknown name is an error.

        Parameters
        ----------
        terms : str or list of str
            As "a,b", "a + b" or a list. Those in every model may be named too.
        """
        candidates = self.terms
        always = ["1", INTERCEPT, *(term.name for term in self.study.design.always)]
        known = {*candidates, *always}
        given = split_terms(terms, known) if isinstance(terms, str) else terms
        wanted = [as_known(str(name), known) for name in given]
        for name in wanted:
            if name not in known:
                raise InputError(f"'{name}' is not a candidate term.{self._hint_for(name)}", code=ErrorCode.COLUMN)
        return set(wanted).intersection(candidates)

    def _hint_for(self, unknown: str) -> str:
        """The term that has a column of this name, or else one that it may be a slip for."""
        for term in self.study.design.terms:
            if unknown in term.columns:
                return f" It is part of '{term.name}'."
        return suggestion(unknown, self.terms)

    def mask(self, terms: str | Iterable[str]) -> np.ndarray:
        """The row of booleans that includes just these terms.

        Parameters
        ----------
        terms : str or list of str
            As for `named`. The result must hold them all.
        """
        wanted = self.named(terms)
        if absent := sorted(wanted.difference(self.held_terms)):
            raise InputError(
                f"This result does not hold the column '{absent[0]}', which none of its stored models has. "
                "Run it again with that term in --model.",
                code=ErrorCode.ABSENT,
            )
        return np.array([name in wanted for name in self.held_terms])

    def _wanted(self, model: Names | None) -> str | set[str] | None:
        """One of the words hpm and mpm, or a set of terms. None for the average."""
        if model is None:
            return None
        if isinstance(model, str):
            word = as_known(model, ["hpm", "mpm", *self.held_terms])
            if word in ("hpm", "mpm"):
                return word
            if model == "average":
                return None
        if not isinstance(model, Iterable):
            raise InputError(
                f"--model is '{model}'. Give average, hpm, mpm, or the terms of one model.", code=ErrorCode.SETTING
            )
        return self.named(model.terms if isinstance(model, Model) else model)

    def chosen(self, model: Names | None) -> np.ndarray | None:
        """The row of booleans of one model, or None for the average over models.

        Parameters
        ----------
        model : str, list of str or None
            "hpm", "mpm", or some terms. None or "average" is the average.
        """
        wanted = self._wanted(model)
        if wanted is None:
            return None
        if wanted == "mpm":
            return self.held("mpm_included")
        if wanted == "hpm":
            return self.held("top_included")[0]
        return self.mask(wanted)

    def describe(self, included: np.ndarray) -> Model:
        """A `Model`, from the top list if it is there, and otherwise fitted now.

        Parameters
        ----------
        included : ndarray of bool
            One for each held term.
        """
        places = np.flatnonzero((self.held("top_included") == included).all(axis=1))
        if len(places):
            return self._listed(places[0])
        study = self.study.fitting(included)
        fits = refit(study.problem, included[None])
        probability = None if self.facts.get("log_sum") is None else self._share_of_sum(included)
        model = Model(self.names(included), float(fits.log_bf[0]) / math.log(10), probability)
        return model.explaining(study.posterior.r_squared(fits.rss_ratio)[0])

    def _share_of_sum(self, included: np.ndarray) -> float:
        """A model's probability. It is capped at 1, since a model that was not seen may outweigh all that were."""
        score = refit(self.study.problem, included[None]).score[0]
        return math.exp(min(score - self.facts["log_sum"], 0.0))

    def _listed(self, rank: int) -> Model:
        """The model at this place in the top list, counting from 0."""
        arrays = self.held_arrays
        probability = float(arrays["top_probability"][rank]) if "top_probability" in arrays else None
        model = Model(self.names(arrays["top_included"][rank]), float(arrays["top_log10_bf"][rank]), probability)
        return model.explaining(arrays["top_r_squared"][rank])

    def top_models(self, count: int | None = None) -> list[Model]:
        """The most probable models, best first.

        Parameters
        ----------
        count : int, optional
            How many. By default all that are kept.

        Examples
        --------
        >>> import mpibvs
        >>> [model.terms for model in mpibvs.exact("la-ozone", "ozone ~ humidity").top_models(2)]
        [('humidity',), ()]
        """
        n_models = len(self.held("top_included")[:count])
        return [self._listed(rank) for rank in range(n_models)]
