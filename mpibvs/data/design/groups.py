"""--group: candidates that enter a model together, as one term."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mpibvs.data.design.design import Term
from mpibvs.data.formulas.term_lists import name_list
from mpibvs.data.formulas.variables import Product, term_name
from mpibvs.data.tables.table import RawTable, tidy
from mpibvs.errors import InputError, as_known, suggestion

Groups = Mapping[str, Sequence[str]]


def _spellings(term: Product) -> list[str]:
    plain = [term[0].column] if len(term) == 1 and term[0].column else []
    return [term_name(term), term_name(term[::-1]), *plain]


def gather(
    groups: Groups, candidates: Sequence[Product], unfit: set[str], table: RawTable
) -> tuple[list[Product], list[str | None]]:
    """The candidates with each group's together, where its first one was, and the group of each."""
    names, owners = {name: term for term in candidates for name in _spellings(term)}, dict[Product, str]()
    for group, given in groups.items():
        for member in name_list(given[0] if len(given) == 1 else given, table, "--group"):
            if (term := names.get(as_known(member, names))) is None:
                if member in unfit:
                    continue
                raise InputError(
                    f"The group '{group}' has '{member}', which is not a candidate term.{suggestion(member, names)} "
                    "Name it among the candidates, and not in --always."
                )
            if owners.setdefault(term, tidy(group)) != tidy(group):
                raise InputError(f"'{member}' is in the groups '{owners[term]}' and '{group}'. Put it in one.")
    places: dict[str | Product, int] = {}
    ordered = sorted(candidates, key=lambda term: places.setdefault(owners.get(term) or term, len(places)))
    return ordered, [owners.get(term) for term in ordered]


def runs(owners: Sequence[str | None]) -> list[range]:
    """The places of the products that make each term."""
    starts = [place for place, owner in enumerate(owners) if owner is None or not place or owner != owners[place - 1]]
    return list(map(range, starts, [*starts[1:], len(owners)]))


def merge(always: Sequence[Term], terms: Sequence[Term], owners: Sequence[str | None]) -> tuple[list[Term], list[Term]]:
    """A group needs the parents of all its members, and whatever those need in turn."""
    if not any(owners):
        return list(always), list(terms)
    spans = runs(owners)
    place = [index for index, span in enumerate(spans) for _ in span]
    direct = [{place[parent] for j in span for parent in terms[j].parents} - {place[span[0]]} for span in spans]

    def ancestors(found: set[int]) -> tuple[int, ...]:
        while more := set().union(*(direct[parent] for parent in found)) - found:
            found = found | more
        return tuple(sorted(found))

    merged = [
        Term(owners[span[0]] or terms[span[0]].name, sum((terms[j].columns for j in span), ()), ancestors(needed))
        for span, needed in zip(spans, direct, strict=True)
    ]
    names = [term.name for term in (*always, *merged)]
    if taken := [owner for owner in dict.fromkeys(owners) if owner and names.count(owner) > 1]:
        raise InputError(f"The group '{taken[0]}' has the name of another term. Give it another.")
    return [replace(term, parents=ancestors({place[j] for j in term.parents})) for term in always], merged
