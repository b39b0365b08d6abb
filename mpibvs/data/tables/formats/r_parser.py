"""rdata's parser, taught to step over the objects that it does not know. Workspaces are full of them."""

import sys
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, RObjectInfo, RObjectType, parse_data
from rdata.parser._ascii import ParserASCII
from rdata.parser._parser import Parser
from rdata.parser._xdr import ParserXDR

from mpibvs.errors import InputError

# The type codes of R's serialisation format
_BYTECODE, _WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 21, 23, 24, 247, 248, 250, 252
_PAIRS, _PAIRS_WITH_ATTRIBUTES, _REPEATED, _TO_BE_REPEATED = (2, 6), (239, 240), 243, 244  # within bytecode
_HAS_ATTRIBUTES = 1 << 9
_DEEPEST = 50_000  # the parser recurses along a pair list, such as a workspace


def _nothing() -> RObjectInfo:
    return RObjectInfo(RObjectType.NIL, object=False, attributes=False, tag=False, gp=0, reference=0)


class _Lenient(Parser):
    file: Any

    def expand_altrep_to_object(self, info: RObject, state: RObject) -> tuple[RObjectInfo, Any]:
        symbol = info.value[0].referenced_object or info.value[0]
        known = symbol.value.value in DEFAULT_ALTREP_MAP
        return super().expand_altrep_to_object(info, state) if known else (_nothing(), None)

    def skip_bytes(self, count: int) -> None:
        self.file.seek(count, 1)

    def _skip_bytecode(self, references: list[RObject]) -> None:
        self.parse_R_object(references)
        for _ in range(self.parse_int()):
            self._skip_constant(references)

    def _skip_constant(self, references: list[RObject]) -> None:
        kind = self.parse_int()
        if kind == _TO_BE_REPEATED:
            _, kind = self.parse_int(), self.parse_int()
        if kind == _BYTECODE:
            self._skip_bytecode(references)
        elif kind == _REPEATED:
            self.parse_int()
        elif kind in _PAIRS + _PAIRS_WITH_ATTRIBUTES:
            for _ in range(1 + (kind in _PAIRS_WITH_ATTRIBUTES)):  # the attributes and the tag
                self.parse_R_object(references)
            self._skip_constant(references)
            self._skip_constant(references)
        else:
            self.parse_R_object(references)

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> RObject:
        references, start = [] if reference_list is None else reference_list, self.file.tell()
        flags = self.parse_int()
        if flags & 255 not in (_BYTECODE, _WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND):
            self.file.seek(start)
            return super().parse_R_object(references)
        skipped = RObject(_nothing(), np.zeros(0), None)
        if flags & 255 == _BYTECODE:
            self.parse_int()
            self._skip_bytecode(references)
        elif flags & 255 == _RAW:
            self.skip_bytes(self.parse_int())
        elif flags & 255 in (_PERSISTENT, _PACKAGE):
            self.parse_int()
            self._parse_vector_value(references)
        if flags & 255 in (_WEAK_REFERENCE, _PERSISTENT, _PACKAGE):
            references.append(skipped)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return skipped


class _Binary(_Lenient, ParserXDR):
    pass


class _Text(_Lenient, ParserASCII):
    def skip_bytes(self, count: int) -> None:
        for _ in range(count):
            self.file.readline()


def parse(content: bytes, name: str) -> RData:
    """The content starts at the mark of its encoding."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _DEEPEST))
    try:
        if content[:1] in b"XA":
            parser, body = _Binary if content[:1] == b"X" else _Text, memoryview(content)[content.index(b"\n") + 1 :]
            return parser(body, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP).parse_all()
        return parse_data(content, extension=".rds")
    except (NotImplementedError, RecursionError) as error:
        raise InputError(
            f"{name} holds an R object that cannot be read here ({error}). Save the table alone with saveRDS()."
        ) from None
    finally:
        sys.setrecursionlimit(limit)
