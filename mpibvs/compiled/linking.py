"""Optimise and generate machine code once, in the kernel that Python calls.

numba does both for every function, together with all that it calls, so a routine five calls deep is compiled six times.
Here a routine only hands its IR to its callers. In a kernel the routines are private, which lets LLVM drop the many
words of their arguments that they do not use. Were numba to stop calling these hooks, it would only be slower.
"""

import gc
from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


def _relink(module: Any, old: Linkage, new: Linkage) -> None:
    for function in module.functions:
        if not function.is_declaration and function.linkage == old:
            function.linkage = new


class _KernelLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        # Not internal: the JIT linker would bind other modules' weak symbols to those, whose arguments have changed.
        _relink(self._final_module, Linkage.linkonce_odr, Linkage.private)
        super()._optimize_final_module()


class _RoutineLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            own = not function.is_declaration and function.linkage == Linkage.external
            if own and not any(b"alwaysinline" in attributes for attributes in function.attributes):
                function.add_function_attribute("noinline")  # its many arguments would make it look worth inlining
        self._shared_module = self._final_module.clone()
        _relink(self._shared_module, Linkage.external, Linkage.linkonce_odr)
        _relink(self._final_module, Linkage.external, Linkage.private)  # and so unused, and dropped
        super()._optimize_final_module()


class KernelCompiler(Compiler):
    library_class = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # the compiler makes millions of objects that stay alive, and collections would scan them all
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class RoutineCompiler(KernelCompiler):
    library_class = _RoutineLibrary
