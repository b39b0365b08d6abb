"""How loops become machine code: numba's settings, its disk cache, and explicit vector instructions (SIMD).

Nothing here is statistics. Start with `jit.py`, whose decorators mark all compiled code.
"""
