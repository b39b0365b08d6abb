"""What is left of a table once it is read: names, and a square root of its cross-products.

A `Design` is what `build` makes, and all that a normal regression needs of the data. A candidate is a term that may be
in a model or out. A wide table has too many candidates for their cross-products, so a design of it has only some of
them, the held terms.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mpibvs.data.formulas.recipe import Recipe, dump_recipe, load_recipe
from mpibvs.notes import Note


@dataclass(frozen=True)
class Term:
    """Columns that enter or leave a model together."""

    name: str
    columns: tuple[str, ...]
    parents: tuple[int, ...] = ()  # the candidate terms that strong heredity requires with this one


class Rows(NamedTuple):
    """A block of the rows that are used."""

    rows: np.ndarray  # the number by which the user finds each
    values: np.ndarray  # [column, row], in the order of `Design.means`
    weights: np.ndarray | None  # precisions
    frequencies: np.ndarray | None = None  # how many identical rows each one stands for

    @property
    def total_weights(self) -> np.ndarray | None:
        """What each row counts for in a sum of squares."""
        if self.weights is None:
            return self.frequencies
        return self.weights if self.frequencies is None else self.weights * self.frequencies


class Frequency(NamedTuple):
    """What says how many identical rows each row of the table stands for."""

    name: str
    n_table_rows: int  # those that are used


class Candidates(NamedTuple):
    """All the candidates of a wide table, of which a design holds only some."""

    names: list[str]
    held: np.ndarray  # the places of those that a design holds, rising


@dataclass(frozen=True)
class Design:
    """A regression. Its size does not depend on the number of rows.

    `means` and the columns of `root` are ordered: columns of `always`, columns of `terms`, the response.
    `root.T @ root` is the weighted cross-product matrix about the weighted means, in the data's units. It comes
    from orthogonal transformations, so a residual taken from it is as accurate as one taken from the rows.
    """

    source: str  # the file's name, or a word such as "data frame"
    response: str
    terms: tuple[Term, ...]
    always: tuple[Term, ...]  # in every model, as the intercept is
    weights: str | None  # the column of precision weights
    n_obs: int  # the sum of the frequencies, if there are any
    n_dropped: int  # for missing values, and counted likewise
    weight_sum: float
    means: np.ndarray
    root: np.ndarray
    recipe: dict[str, Any]  # plain JSON from which new rows are encoded
    fingerprint: str  # SHA-256 of the numbers used, whatever file form they came in
    notes: tuple[Note, ...]  # sentences for the user: rows dropped, columns left out
    cautions: dict[str, Note] = field(default_factory=dict)  # graver ones, which lead the summary, by their code
    candidates: Candidates | None = None  # where `terms` are only some of them
    frequency: Frequency | None = None

    @property
    def n_table_rows(self) -> int:
        """The rows used, each counted once whatever its frequency."""
        return self.frequency.n_table_rows if self.frequency else self.n_obs

    @property
    def candidate_names(self) -> list[str]:
        return self.candidates.names if self.candidates else self.term_names

    @property
    def n_candidates(self) -> int:
        return len(self.candidates.names if self.candidates else self.terms)

    @property
    def candidate_columns(self) -> list[str]:
        """Each candidate of a wide table is one column, of the same name."""
        return self.candidates.names if self.candidates else self.columns

    @property
    def held(self) -> np.ndarray:
        """The place of each of `terms` among all the candidates."""
        return self.candidates.held if self.candidates else np.arange(len(self.terms))

    @property
    def holds_all(self) -> bool:
        return len(self.terms) == self.n_candidates

    @property
    def term_names(self) -> list[str]:
        return [term.name for term in self.terms]

    @property
    def columns(self) -> list[str]:
        """The names of the columns of `terms`."""
        return [column for term in self.terms for column in term.columns]

    @property
    def always_columns(self) -> list[str]:
        return [column for term in self.always for column in term.columns]

    @property
    def spreads(self) -> np.ndarray:
        """The standard deviation of each column, or 1 for one that is constant."""
        spreads = np.hypot.reduce(self.root, axis=0) / np.sqrt(self.weight_sum)
        return np.where(spreads > 0, spreads, 1.0)

    def load_recipe(self) -> Recipe:
        """`recipe` as an object. It is checked and built only once."""
        return self._loaded_recipe

    @cached_property
    def _loaded_recipe(self) -> Recipe:
        return load_recipe(self.recipe, [len(term.columns) for term in (*self.always, *self.terms)])


def held_design(whole: Design, terms: np.ndarray) -> Design:
    """The design with only the candidates at these places, and no heredity. Every candidate must be one column."""
    n_always_columns = len(whole.always_columns)
    columns = [*range(n_always_columns), *(n_always_columns + terms), -1]  # the response is last
    recipe = whole.load_recipe()
    n_always = len(recipe.terms) - len(whole.terms)
    products = [*recipe.terms[:n_always], *(recipe.terms[n_always + term] for term in terms)]
    return replace(
        whole,
        terms=tuple(replace(whole.terms[term], parents=()) for term in terms),
        always=tuple(replace(term, parents=()) for term in whole.always),
        means=whole.means[columns],
        root=whole.root[:, columns],
        recipe=dump_recipe(replace(recipe, terms=products).of_terms()),
        candidates=Candidates(whole.term_names, terms),
    )
