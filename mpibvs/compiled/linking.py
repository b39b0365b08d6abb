"""Shortens compilation: optimise and generate machine code once, in the kernel that Python calls.

numba does both for every function, together with all that it calls, so a routine five calls deep is compiled six times.
Here a routine, which only compiled code calls, just hands its IR (LLVM's portable assembly) to its callers. In a kernel
the routines are private, which lets LLVM drop the many words of their arguments that they do not use.

A library is numba's holder of one function's code. A function's linkage says who may call it: anyone if it is
`external`, only its own module if `private`. Copies of a `linkonce_odr` function are merged when modules are linked.

All of this rests on private parts of numba. `pipelines.py` tries it before use, and does without it if it fails.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary


def _relink(module: Any, old: Linkage, new: Linkage) -> None:
    """Change the linkage of the functions that the module defines."""
    for function in module.functions:
        if not function.is_declaration and function.linkage == old:
            function.linkage = new


def _require_routines(module: Any) -> None:
    """LLVM would abort the process on a call to a routine whose code was never linked in."""
    for function in module.functions:
        if function.is_declaration and function.name.startswith("_ZN6mpibvs"):  # as numba mangles our names
            raise LookupError(f"{function.name} was not linked")


class KernelLibrary(JITCodeLibrary):
    """A kernel's code, which is optimised with private copies of all its routines."""

    def _optimize_final_module(self) -> None:
        _require_routines(self._final_module)
        # Not internal: the JIT linker would bind other modules' weak symbols to those, whose arguments have changed.
        _relink(self._final_module, Linkage.linkonce_odr, Linkage.private)
        super()._optimize_final_module()


class RoutineLibrary(KernelLibrary):
    """A routine's code, which is left for the kernels that call it to optimise."""

    def add_ir_module(self, module: Any) -> None:
        """Forbid inlining unless it was asked for. A routine's many arguments would make it look worth inlining.

        This cannot wait until LLVM has parsed the module: llvmlite before 0.48 would then mark the return value.
        """
        for function in module.functions:
            is_own = not function.is_declaration and function.linkage in ("", "external")
            if is_own and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        """Keep the IR for the callers, which link `_shared_module`, and leave nothing here to optimise."""
        self._shared_module = self._final_module.clone()
        _relink(self._shared_module, Linkage.external, Linkage.linkonce_odr)
        _relink(self._final_module, Linkage.external, Linkage.private)  # and so unused, and dropped
        super()._optimize_final_module()
