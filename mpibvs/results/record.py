"""A result as plain numbers: `arrays` (see `schema`) and `facts`. The public result classes are built on it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mpibvs.errors import InputError, as_known, suggestion
from mpibvs.results.subject import Subject
from mpibvs.version import __version__

KINDS = ("exact", "sample", "compare", "best", "shard", "dry-run")


class Model(NamedTuple):
    """One model: its candidate terms, its Bayes factor against the model with none, and its posterior probability."""

    terms: tuple[str, ...]
    log10_bf: float | None  # None for a model with no g-prior
    probability: float | None  # None where the method cannot know it

    def to_json(self) -> dict[str, Any]:
        """As in `--json`."""
        return {
            "terms": list(self.terms),
            **{key: value for key, value in self._asdict().items() if key != "terms" and value is not None},
        }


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

    def coordinates(self) -> dict[str, Any]:
        """The labels along each dimension of the arrays."""
        coefficients = self.subject.coefficient_names
        return {
            "term": self.terms,
            "other_term": self.terms,
            "coefficient": coefficients,
            "other_coefficient": coefficients,
            "bound": ["lower", "upper"],
            "size": np.arange(len(self.terms) + 1),
            "rank": np.arange(1, len(self.arrays.get("top_log10_bf", ())) + 1),
            "method": self.facts.get("methods"),
        }

    def array(self, name: str) -> np.ndarray:
        """One of `arrays`, or an error that says why it is absent."""
        if name not in self.arrays:
            cure = "Run it again with --coefficients." if name.startswith(("coefficient", "conditional")) else ""
            cure = "Only a run of `exact` with --tolerance has bounds." if name.endswith("_bounds") else cure
            cure = "Join all the shards with `merge` first." if self.kind == "shard" else cure
            raise Absent(f"This result of `{self.kind}` holds no {name.replace('_', ' ')}. {cure}".strip())
        return self.arrays[name]

    def names(self, included: np.ndarray) -> tuple[str, ...]:
        """The terms that a row of booleans includes."""
        terms = self.subject.design.terms
        return tuple(terms[index].name for index in np.flatnonzero(included))

    def mask(self, terms: str | Iterable[str]) -> np.ndarray:
        """The row of booleans that includes just these terms."""
        wanted = [as_known(str(name), self.terms) for name in ([terms] if isinstance(terms, str) else terms)]
        if unknown := [str(name) for name in wanted if name not in self.terms]:
            raise InputError(f"'{unknown[0]}' is not a candidate term.{suggestion(unknown[0], self.terms)}")
        return np.array([name in wanted for name in self.terms])

    def top_models(self, count: int | None = None) -> list[Model]:
        """The most probable models, best first; by default all that are kept."""
        included, probabilities = self.array("top_included")[:count], self.arrays.get("top_probability")
        return [
            Model(
                self.names(row),
                float(self.arrays["top_log10_bf"][rank]),
                None if probabilities is None else float(probabilities[rank]),
            )
            for rank, row in enumerate(included)
        ]
