"""A routine together with its state, which other kernels call through an array of integers.

They need not know its types. So it is compiled once for all of them, and only for the jobs that use it.
"""

import ctypes
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from mpibvs.compiled.emit import DOUBLE, INT64
from mpibvs.compiled.jit import primitive

_WORDS = 512  # the routine's address, and then the state
_POINTER = INT64.as_pointer()
_THUNK = ir.FunctionType(DOUBLE, [_POINTER, _POINTER])

NO_CLOSURE = np.zeros(0, np.int64)


def new_closure(state: Any) -> np.ndarray:
    """Room for `enclose` to fill. It keeps the state's arrays alive."""
    room = type("Room", (ctypes.c_int64 * _WORDS,), {"state": state})()
    return np.frombuffer(room, np.int64)


def _borrowed(context: Any, builder: Any, numba_type: Any, value: Any) -> Any:
    """The value without its arrays' reference counts, which numba, if it keeps any, frees when the kernel returns."""
    if isinstance(numba_type, types.Array):
        array = context.make_array(numba_type)(context, builder, value)
        array.meminfo = array.meminfo.type(None)
        return array._getvalue()
    if isinstance(numba_type, types.BaseTuple):
        for place, member_type in enumerate(numba_type):
            member = _borrowed(context, builder, member_type, builder.extract_value(value, place))
            value = builder.insert_value(value, member, place)
    return value


@primitive
def enclose(typing: Any, closure: Any, routine: Any, state: Any, example: Any) -> Any:
    """Make the closure stand for `routine(state, argument)`, a float, for arguments of the example's type."""
    inner = routine.get_call_type(typing, (state, example), {})

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kinds = [context.get_value_type(one) for one in (state, example)]
        assert context.get_abi_sizeof(kinds[0]) < 8 * _WORDS
        thunk = ir.Function(builder.module, _THUNK, builder.module.get_unique_name(f"thunk.{id(values)}"))
        thunk.linkage = "private"
        body, compiled = ir.IRBuilder(thunk.append_basic_block()), routine.dispatcher.overloads[inner.args]
        context.add_linking_libs([compiled.library])
        given = [body.load(body.bitcast(one, kind.as_pointer())) for one, kind in zip(thunk.args, kinds, strict=True)]
        body.ret(context.call_internal_no_propagate(body, compiled.fndesc, inner, given)[1])
        words = context.make_array(closure)(context, builder, values[0]).data
        builder.store(builder.ptrtoint(thunk, INT64), words)
        kept = _borrowed(context, builder, state, values[2])
        builder.store(kept, builder.bitcast(builder.gep(words, [INT64(1)]), kinds[0].as_pointer()))

    return types.void(closure, routine, state, example), emit


@primitive
def invoke(_: Any, closure: Any, argument: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = context.make_array(closure)(context, builder, values[0]).data
        with builder.goto_entry_block():
            slot = builder.alloca(values[1].type)
        builder.store(values[1], slot)
        thunk = builder.inttoptr(builder.load(words), _THUNK.as_pointer())
        return builder.call(thunk, [builder.gep(words, [INT64(1)]), builder.bitcast(slot, _POINTER)])

    return types.float64(closure, argument), emit
