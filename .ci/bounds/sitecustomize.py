"""Turns numba's bounds checks on, and logs every index that fails one. See `step_bounds` in ../run.

Python imports this file in each process that has its folder on PYTHONPATH, so it reaches test workers and ranks too.

NUMBA_BOUNDSCHECK alone is not enough. Its IndexError is lost inside a closure (see mpibvs/compiled/closures.py), where
the fits of binary and count responses run, and it never says which line failed. So each check here first appends the
file and line to $BOUNDS_FOLDER/violations, and then raises as usual.

Not checked: slices, a negative index that wraps round, and vector code that reads through raw pointers, which is all
that our C functions hold.
"""

import ctypes
import functools
import inspect
import os
from pathlib import Path

FOLDER = Path(os.environ["BOUNDS_FOLDER"])
os.environ["NUMBA_BOUNDSCHECK"] = "1"
os.environ["MPIBVS_CACHE_DIR"] = str(FOLDER / "cache")  # these kernels call `log_violation`, and load nowhere else

import llvmlite.binding  # noqa: E402
from llvmlite import ir  # noqa: E402
from numba.core import cgutils  # noqa: E402
from numba.core.lowering import BaseLower  # noqa: E402


@functools.cache  # once for each place, since a loop may fail millions of times
def log_violation(place: bytes) -> None:
    with (FOLDER / "violations").open("a") as log:
        print(f"{place.decode()}: index out of bounds, in {os.environ.get('PYTEST_CURRENT_TEST', 'no test')}", file=log)


def line_being_compiled() -> str:
    """numba does not pass the line to a bounds check, but the caller that is lowering the function knows it."""
    frame = inspect.currentframe()
    while not isinstance(frame.f_locals.get("self"), BaseLower):
        frame = frame.f_back
    location = frame.f_locals["self"].loc
    return f"{location.filename}:{location.line}"


def emit_logged_check(context, builder, index, length, axis=None):
    is_outside = builder.icmp_unsigned(">=", index, length)  # read as unsigned, a negative index is huge
    with cgutils.if_unlikely(builder, is_outside):
        place = context.insert_const_string(builder.module, line_being_compiled())
        signature = ir.FunctionType(ir.VoidType(), [place.type])
        builder.call(cgutils.get_or_insert_function(builder.module, signature, "log_violation"), [place])
        context.call_conv.return_user_exc(builder, IndexError, ("index is out of bounds",))


CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(log_violation)
llvmlite.binding.add_symbol("log_violation", ctypes.cast(CALLBACK, ctypes.c_void_p).value)
cgutils.do_boundscheck = emit_logged_check
