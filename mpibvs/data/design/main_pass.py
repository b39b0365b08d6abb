"""The main pass over a table: each block of rows is encoded, added to the cross-products, hashed and checked.

It follows a `Specification`, which says what the terms and the rows are. Memory does not grow with the number of rows.
A term is a `Product` of variables. A quantity is a number that each row has beside its response: its weight, frequency,
trials or offset.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from mpibvs.data.checks.category_codes import CodeCheck
from mpibvs.data.checks.outliers import OutlierScreen
from mpibvs.data.design.cross_products import RootAccumulator
from mpibvs.data.design.design import Rows
from mpibvs.data.design.fingerprint import Fingerprint
from mpibvs.data.design.learning import learn
from mpibvs.data.design.response import Response, ResponseReader
from mpibvs.data.design.specification.specify import Specification
from mpibvs.data.formulas.variables import (
    Product,
    Variable,
    check_size,
    columns_used,
    design_columns,
    term_width,
    variables_in,
)
from mpibvs.data.tables.cells import Columns
from mpibvs.data.tables.complete_rows import Block
from mpibvs.data.tables.table import RawTable


@dataclass(frozen=True)
class Encoder:
    """Turns a block of cells into numbers. Its variables have learnt their levels, knots and means."""

    terms: list[Product]  # those in every model, then the candidates
    response: Response

    @property
    def products(self) -> list[Product]:
        """What makes the columns of the design matrix, and last the response."""
        return [*self.terms, (self.response.variable,)]

    @property
    def widths(self) -> list[int]:
        """The number of columns of each of `products`."""
        return [term_width(product) for product in self.products]

    @property
    def weights(self) -> Variable | None:
        return self.response.quantities.get("weights")

    @property
    def hashed_quantities(self) -> list[Product]:
        """All but the frequency. The blocks carry its values, and a fingerprint takes them from there."""
        return [(variable,) for role, variable in self.response.quantities.items() if role != "frequency"]

    def new_fingerprint(self) -> Fingerprint:
        return Fingerprint(variables_in([*self.products, *self.hashed_quantities]))

    def encode(self, block: Block) -> Rows:
        values = design_columns(self.products, block.columns, len(block), block.locate)
        weights = None
        if self.weights is not None:
            weights = block.weights(self.weights.name, self.weights.values(block.columns, block.locate))
        return Rows(block.rows, values, weights, block.frequencies)


@dataclass
class MainPass:
    """What the pass has gathered."""

    encoder: Encoder
    cross_products: RootAccumulator
    fingerprint: Fingerprint
    outliers: OutlierScreen
    codes: CodeCheck
    n_table_rows: int = 0  # each counted once, whatever its frequency
    n_without_trials: int = 0
    first_block: Columns = field(default_factory=dict)


def read_rows(specification: Specification, response_reader: ResponseReader) -> MainPass:
    """Make the pass. It is made again without the rows of no trials if they hide a collinearity.

    Such rows are otherwise harmless, and they stay, since the fingerprints in stored checkpoints include them.
    """
    found = _one_pass(specification, response_reader)
    empty = specification.empty
    if found.n_without_trials and empty.hide_collinearity(
        specification.rows, lambda block: found.encoder.encode(block).values[:-1], found.cross_products.root[:, :-1]
    ):
        specification.rows.uninformative = empty.without_either
        return _one_pass(specification, response_reader)
    return found


def _one_pass(specification: Specification, response_reader: ResponseReader) -> MainPass:
    encoder = _learnt_encoder(specification)
    response = encoder.response
    n_columns = sum(encoder.widths)
    check_size(n_columns - 1, "The terms")
    linear = _with_one_slope([*specification.always, *specification.candidates], specification.rows.reader.table)
    found = MainPass(
        encoder,
        RootAccumulator(n_columns),
        encoder.new_fingerprint(),
        OutlierScreen(_screened(encoder, response_reader)),
        CodeCheck([specification.profiles[name] for name in linear]),
    )
    for block in specification.rows:
        if not found.first_block:
            found.first_block = block.columns
        rows = encoder.encode(block)
        found.cross_products.add(rows.values, rows.weights, rows.frequencies)
        found.n_table_rows += len(block)
        found.fingerprint.add(block)
        found.outliers.add(block)
        response_reader.check(response, block)
        if response.trials is not None:
            found.n_without_trials += int(block.repeats[specification.empty.without_trials(block)].sum())
        found.codes.add(block, response_reader.per_unit(response, block))
    return found


def _learnt_encoder(specification: Specification) -> Encoder:
    response = specification.response
    terms = [*specification.always, *specification.candidates]
    variables = variables_in([(response.variable,), *terms, tuple(response.quantities.values())])
    learnt = dict(zip(variables, learn(variables, specification.rows, specification.profiles), strict=True))
    roles = sorted(response.quantities, key=lambda role: role == "frequency")  # it comes last
    quantities = {role: learnt[response.quantities[role]] for role in roles}
    return Encoder(
        [tuple(learnt[variable] for variable in term) for term in terms],
        replace(response, variable=learnt[response.variable], quantities=quantities),
    )


def _screened(encoder: Encoder, response_reader: ResponseReader) -> list[Variable]:
    """The variables in which to look for outliers."""
    weights = [(encoder.weights,)] if encoder.weights else []
    variables = variables_in([*encoder.terms, *weights])
    return [encoder.response.variable, *variables] if response_reader.is_screened else variables


def _with_one_slope(terms: Sequence[Product], table: RawTable) -> list[str]:
    """The columns, other than genotypes, that enter as they are, and not also as a factor, a power or a transform."""
    transformed = [(variable,) for variable in variables_in(terms) if variable.factor or variable.column is None]
    powers = [term for term in terms if len(set(term)) < len(term)]
    nonlinear = set(columns_used([*transformed, *powers]))
    return [name for name in columns_used(terms) if name not in nonlinear and not table.is_genotype(name)]
