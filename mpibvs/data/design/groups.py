"""--group: candidates that enter a model together, as one term.

It takes two steps. Before the rows are read, `gather` puts the members of each group side by side. Once they are read
and named, `merge` joins each such run into one `Term`. Throughout, `group_of` has for each candidate the name of its
group, or None. A term's parents are the candidates that strong heredity requires with it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mpibvs.data.design.design import Term
from mpibvs.data.formulas.term_lists import name_list
from mpibvs.data.formulas.variables import Product, term_name
from mpibvs.data.tables.table import RawTable, tidy
from mpibvs.errors import ErrorCode, InputError, as_known, suggestion

Groups = Mapping[str, Sequence[str]]  # each group's name, and its members as the user wrote them


def gather(
    groups: Groups, candidates: Sequence[Product], left_out: set[str], table: RawTable
) -> tuple[list[Product], list[str | None]]:
    """The candidates with each group's together, where its first one was, and the group of each.

    A member that is among the columns `left_out` is passed over, since the user has had a note of that.
    """
    membership = _membership(groups, candidates, left_out, table)
    together: dict[str | Product, list[Product]] = {}
    for term in candidates:
        together.setdefault(membership.get(term) or term, []).append(term)
    ordered = [term for members in together.values() for term in members]
    return ordered, [membership.get(term) for term in ordered]


def _membership(
    groups: Groups, candidates: Sequence[Product], left_out: set[str], table: RawTable
) -> dict[Product, str]:
    """The group of each candidate that has one."""
    by_name = {name: term for term in candidates for name in _spellings(term)}
    membership: dict[Product, str] = {}
    for group, given in groups.items():
        for member in name_list(given[0] if len(given) == 1 else given, table, "--group"):
            term = by_name.get(as_known(member, by_name))
            if term is None and member in left_out:
                continue
            if term is None:
                raise InputError(
                    f"The group '{group}' has '{member}', which is not a candidate term.{suggestion(member, by_name)} "
                    "Name it among the candidates, and not in --always.",
                    code=ErrorCode.COLUMN,
                )
            first_group = membership.setdefault(term, tidy(group))
            if first_group != tidy(group):
                raise InputError(
                    f"'{member}' is in the groups '{first_group}' and '{group}'. Put it in one.", code=ErrorCode.SETTING
                )
    return membership


def _spellings(term: Product) -> list[str]:
    """The names that a term answers to: a:b also to b:a, and C(f) also to f."""
    spellings = [term_name(term), term_name(term[::-1])]
    if len(term) == 1 and term[0].column:
        spellings.append(term[0].column)
    return spellings


def runs(group_of: Sequence[str | None]) -> list[range]:
    """The places of the candidates that make each term. One that is in no group is a run by itself."""
    starts = [
        place for place, group in enumerate(group_of) if place == 0 or group is None or group != group_of[place - 1]
    ]
    return list(map(range, starts, [*starts[1:], len(group_of)]))


def merge(
    always: Sequence[Term], candidates: Sequence[Term], group_of: Sequence[str | None]
) -> tuple[list[Term], list[Term]]:
    """Both lists, with each group as one term. It needs the parents of all its members, and theirs in turn."""
    if not any(group_of):
        return list(always), list(candidates)
    spans = runs(group_of)
    new_place = [place for place, span in enumerate(spans) for _ in span]
    parents = [
        {new_place[parent] for member in span for parent in candidates[member].parents} - {place}
        for place, span in enumerate(spans)
    ]
    merged = []
    for span, direct in zip(spans, parents, strict=True):
        name = group_of[span.start] or candidates[span.start].name
        columns = tuple(column for member in span for column in candidates[member].columns)
        merged.append(Term(name, columns, _with_ancestors(direct, parents)))

    names = [term.name for term in (*always, *merged)]
    for group in dict.fromkeys(group_of):
        if group and names.count(group) > 1:
            raise InputError(
                f"The group '{group}' has the name of another term. Give it another.", code=ErrorCode.SETTING
            )
    renumbered = [
        replace(term, parents=_with_ancestors({new_place[parent] for parent in term.parents}, parents))
        for term in always
    ]
    return renumbered, merged


def _with_ancestors(terms: set[int], parents: Sequence[set[int]]) -> tuple[int, ...]:
    """These terms, their parents, the parents of those, and so on."""
    found: set[int] = set()
    newest = terms
    while newest:
        found |= newest
        newest = {parent for term in newest for parent in parents[term]} - found
    return tuple(sorted(found))
