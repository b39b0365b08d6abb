"""The parser of the package rdata, taught to step over the objects that it does not know.

R's workspaces are full of them: compiled functions, raw vectors, references to packages. The format gives no object's
length, so each must be walked through to find the next. It is then replaced by NULL. `r_data` picks the table from the
tree that results.
"""

import sys
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, RObjectInfo, RObjectType, parse_data
from rdata.parser._ascii import ParserASCII
from rdata.parser._parser import Parser
from rdata.parser._xdr import ParserXDR

from mpibvs.errors import ErrorCode, InputError

# Each object starts with an integer of flags, whose lowest byte is its type.
_TYPE_BITS = 255
_HAS_ATTRIBUTES = 1 << 9

# The type codes of R's serialisation format.
_BYTECODE = 21
_WEAK_REFERENCE = 23
_RAW = 24
_PERSISTENT = 247
_PACKAGE = 248
_BASE_NAMESPACE = 250
_UNBOUND = 252
_SKIPPED = (_BYTECODE, _WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND)

# Those of the constants within bytecode.
_PAIRS = (2, 6)
_PAIRS_WITH_ATTRIBUTES = (239, 240)
_REPEATED = 243
_TO_BE_REPEATED = 244

_DEEPEST = 50_000  # the parser recurses along a pair list, such as a workspace


def _nothing() -> RObjectInfo:
    return RObjectInfo(RObjectType.NIL, object=False, attributes=False, tag=False, gp=0, reference=0)


class _Lenient(Parser):
    """What the parsers of R's binary and text encodings both gain. `references` lists what may be referred to again."""

    file: Any

    def expand_altrep_to_object(self, info: RObject, state: RObject) -> tuple[RObjectInfo, Any]:
        """An ALTREP is a compact form of a vector, such as 1:n. One of an unknown class is NULL."""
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
            self.parse_int()  # the number by which it will be known
            kind = self.parse_int()
        if kind == _BYTECODE:
            self._skip_bytecode(references)
        elif kind == _REPEATED:
            self.parse_int()
        elif kind in _PAIRS + _PAIRS_WITH_ATTRIBUTES:
            if kind in _PAIRS_WITH_ATTRIBUTES:
                self.parse_R_object(references)
            self.parse_R_object(references)  # the tag, after which come the pair's two halves
            self._skip_constant(references)
            self._skip_constant(references)
        else:
            self.parse_R_object(references)

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        start = self.file.tell()
        flags = self.parse_int()
        kind = flags & _TYPE_BITS
        if kind not in _SKIPPED:
            self.file.seek(start)
            return super().parse_R_object(references)
        skipped = RObject(_nothing(), np.zeros(0), None)
        if kind == _BYTECODE:
            self.parse_int()
            self._skip_bytecode(references)
        elif kind == _RAW:
            self.skip_bytes(self.parse_int())
        elif kind in (_PERSISTENT, _PACKAGE):
            self.parse_int()
            self._parse_vector_value(references)
        if kind in (_WEAK_REFERENCE, _PERSISTENT, _PACKAGE):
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
    """The tree of R objects. The content starts at the mark of its encoding: X for XDR, A for text, B for native."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _DEEPEST))
    try:
        if content[:1] in b"XA":
            parser = _Binary if content[:1] == b"X" else _Text
            body = memoryview(content)[content.index(b"\n") + 1 :]
            return parser(body, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP).parse_all()
        return parse_data(content, extension=".rds")
    except (NotImplementedError, RecursionError) as error:
        raise InputError(
            f"{name} holds an R object that cannot be read here ({error}). Save the table alone with saveRDS().",
            code=ErrorCode.DAMAGED,
        ) from None
    finally:
        sys.setrecursionlimit(limit)
