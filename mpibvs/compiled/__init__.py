"""How loops become machine code: numba settings, its disk cache, and explicit SIMD."""
