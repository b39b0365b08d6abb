"""Confirm from the assembly that the enumerator's innermost kernels are vectorised.

    python tools/check_assembly.py [--save DIR]

These are the variants of `mpibvs/engines/enumeration/kernels/tile.py`. The tool counts each one's packed and scalar
floating-point arithmetic, for x86-64 and AArch64. The status is 1 if one does less than 95% of it on the widest
registers of this processor.
"""

import os
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarking import new_parser, print_machine, print_table

LEAST_FRACTION = 0.95  # a round figure, which allows a few scalar instructions outside the hot loop
SCALAR = 64  # bits
# The mnemonics of double-precision arithmetic. On x86-64, "p" is packed and "s" is scalar.
_X86 = re.compile(r"v?(?:add|sub|mul|div|sqrt|min|max|rcp14|rsqrt14|scalef|fn?m(?:add|sub)\d{3})([ps])d")
_ARM = re.compile(r"f(?:add|n?mul|sub|div|sqrt|min|max|minnm|maxnm|ml[as]|n?madd|n?msub)(\.2d)?")


def width(instruction: str) -> int | None:
    """The bits that an instruction does double-precision arithmetic on, if it does any."""
    words = instruction.split()
    if not words:
        return None
    if _ARM.fullmatch(words[0]):
        return 128 if ".2d" in instruction else SCALAR
    match = _X86.fullmatch(words[0])
    if match is None:
        return None
    if match[1] == "s":
        return SCALAR
    if "zmm" in instruction:
        return 512
    return 256 if "ymm" in instruction else 128


def assemblies() -> dict[str, str]:
    """Each variant's assembly. numba can show only what it has just compiled, so this needs an empty cache."""
    from mpibvs.engines.enumeration.kernels.tile import LISTING, MOMENTS, TABULATED, compiled

    priors = {"g-prior": 0, "mixture": TABULATED}
    jobs = {"sums": 0, "coefficients": MOMENTS, "listing": LISTING}
    return {
        f"{prior}, {job}": compiled(prior_bit | job_bit)._library.get_asm_str()
        for prior, prior_bit in priors.items()
        for job, job_bit in jobs.items()
    }


def main() -> int:
    parser = new_parser(__doc__)
    parser.add_argument("--save", type=Path, metavar="DIR", help="write each kernel's assembly here")
    folder = parser.parse_args().save
    with tempfile.TemporaryDirectory() as empty:
        os.environ["MPIBVS_CACHE_DIR"] = empty
        from mpibvs.compiled.cache import vector_bits

        print_machine()
        kernels = assemblies()
        widest = vector_bits()
    rows = []
    failed = []
    for name, text in kernels.items():
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / f"{name.replace(', ', '-')}.s").write_text(text)
        counts = Counter(filter(None, map(width, text.splitlines())))
        fraction = counts[widest] / max(counts.total(), 1)
        narrower = counts.total() - counts[widest] - counts[SCALAR]
        rows.append([name, counts[widest], narrower, counts[SCALAR], f"{fraction:.1%}"])
        if fraction < LEAST_FRACTION:
            failed.append(name)
    header = ["Kernel", f"Packed, {widest} bits", "Packed, narrower", "Scalar", "At full width"]
    print_table("Floating-point instructions in the enumerator's tile", header, rows)
    for name in failed:
        print(f"The kernel for '{name}' is not vectorised at full width.", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
