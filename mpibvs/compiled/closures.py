"""Closures for compiled code: a routine together with its state, which kernels call through an array of integers.

The callers need not know the routine's types. So it is compiled once for all of them, and only for the jobs that use
it. That is how one compiled sampler scores models under any likelihood:

    closure = new_closure(state)                   # in Python
    enclose(closure, routine, state, example)      # once, in a kernel
    invoke(closure, argument)                      # in any kernel; it returns routine(state, argument)

The array's first word is the address of a thunk, a small function that unpacks the state and the argument and calls
the routine. The other words hold the state. Addresses belong to one process, so a closure cannot be stored or sent.
"""

import ctypes
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from mpibvs.compiled.emit import DOUBLE, INT64
from mpibvs.compiled.jit import primitive

_WORDS = 512  # a round bound on the address and the state together, which `enclose` checks as it compiles
_POINTER = INT64.as_pointer()
_THUNK = ir.FunctionType(DOUBLE, [_POINTER, _POINTER])

NO_CLOSURE = np.zeros(0, np.int64)  # it has a closure's type, and callers tell it by its length


def new_closure(state: Any) -> np.ndarray:
    """An int64 array of shape (words,) for `enclose` to fill. It keeps the state's arrays alive."""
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
        state_type = context.get_value_type(state)
        argument_type = context.get_value_type(example)
        assert context.get_abi_sizeof(state_type) < 8 * _WORDS
        compiled = routine.dispatcher.overloads[inner.args]
        context.add_linking_libs([compiled.library])

        # The thunk gets pointers to the state and to the argument.
        thunk = ir.Function(builder.module, _THUNK, builder.module.get_unique_name(f"thunk.{id(values)}"))
        thunk.linkage = "private"
        body = ir.IRBuilder(thunk.append_basic_block())
        given_state = body.load(body.bitcast(thunk.args[0], state_type.as_pointer()))
        given_argument = body.load(body.bitcast(thunk.args[1], argument_type.as_pointer()))
        _, result = context.call_internal_no_propagate(body, compiled.fndesc, inner, [given_state, given_argument])
        body.ret(result)

        words = context.make_array(closure)(context, builder, values[0]).data
        builder.store(builder.ptrtoint(thunk, INT64), words)
        kept = _borrowed(context, builder, state, values[2])
        builder.store(kept, builder.bitcast(builder.gep(words, [INT64(1)]), state_type.as_pointer()))

    return types.void(closure, routine, state, example), emit


@primitive
def invoke(_: Any, closure: Any, argument: Any) -> Any:
    """Call the closure's routine. Nothing checks that the argument has the type of `enclose`'s example."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = context.make_array(closure)(context, builder, values[0]).data
        with builder.goto_entry_block():
            on_stack = builder.alloca(values[1].type)
        builder.store(values[1], on_stack)
        thunk = builder.inttoptr(builder.load(words), _THUNK.as_pointer())
        return builder.call(thunk, [builder.gep(words, [INT64(1)]), builder.bitcast(on_stack, _POINTER)])

    return types.float64(closure, argument), emit
