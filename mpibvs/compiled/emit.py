"""Write vector code as LLVM IR with Python's operators, so that a Python loop or recursion unrolls it.

This is the toolkit of the enumeration's vector kernels and of `vector_math.py`. It runs while numba compiles: `a + b`
adds nothing, but emits an instruction that will. IR is LLVM's portable assembly language, and a builder appends to it.
A register holds several doubles, its lanes, and one instruction works on them all.

A `Vector` holds one or more registers of eight doubles and applies each operation to all of them in turn. That
interleaves independent chains of instructions, which a processor needs to hide the latency of a polynomial. On
processors with narrower registers LLVM splits each operation, which long code cannot afford: it runs out of registers.
Such code is emitted for `NATIVE` lanes, and run on each part of the eight in turn.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence

from llvmlite import ir
from numba.core import cgutils

from mpibvs.compiled import cache

WIDTH = 8  # doubles in an AVX-512 register, and in a cache line
AVX512 = cache.vector_bits() == 512
NATIVE = WIDTH if AVX512 else 4  # four doubles fill an AVX register
DOUBLE = ir.DoubleType()
INT32 = ir.IntType(32)
INT64 = ir.IntType(64)
DOUBLES = ir.VectorType(DOUBLE, WIDTH)
INTEGERS = ir.VectorType(INT64, WIDTH)
_FUSE = ("contract",)  # lets LLVM fuse a multiplication and an addition, and change nothing else


def call(builder: ir.IRBuilder, name: str, *arguments: ir.Value) -> ir.Value:
    """Call an LLVM intrinsic that returns a register of doubles."""
    signature = ir.FunctionType(DOUBLES, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def shuffle(builder: ir.IRBuilder, left: ir.Value, right: ir.Value, lanes: Sequence[int]) -> ir.Value:
    """A register of the chosen lanes. Those of `right` are numbered after those of `left`."""
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes)))


def broadcast(builder: ir.IRBuilder, scalar: ir.Value, width: int = WIDTH) -> ir.Value:
    """A register with the scalar in every lane."""
    first = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined), scalar, INT32(0))
    return shuffle(builder, first, first, [0] * width)


class Vector:
    """Registers of doubles. A float or a single register combines with any number of them."""

    def __init__(self, builder: ir.IRBuilder, *registers: ir.Value) -> None:
        self.builder = builder
        self.registers = registers
        self.width: int = registers[0].type.count

    @staticmethod
    def join(parts: Sequence[Vector]) -> Vector:
        """One vector with the registers of all the parts."""
        return Vector(parts[0].builder, *(register for part in parts for register in part.registers))

    def split(self) -> list[Vector]:
        """One vector for each register."""
        return [Vector(self.builder, register) for register in self.registers]

    def constant(self, value: float | Sequence[float]) -> Vector:
        """One register of this vector's width, from a number or from one for each lane."""
        lanes = list(value) if isinstance(value, Sequence) else [value] * self.width
        return Vector(self.builder, ir.Constant(self.registers[0].type, [float(lane) for lane in lanes]))

    def map(self, operation: Callable[..., ir.Value], *others: Vector | float) -> Vector:
        """Apply the operation register by register. An operand with fewer registers is repeated."""
        operands = [self, *(other if isinstance(other, Vector) else self.constant(other) for other in others)]
        count = max(len(operand.registers) for operand in operands)
        columns = [operand.registers * (count // len(operand.registers)) for operand in operands]
        return Vector(self.builder, *(operation(*row) for row in zip(*columns, strict=True)))

    def __add__(self, other: Vector | float) -> Vector:
        return self.map(lambda a, b: self.builder.fadd(a, b, flags=_FUSE), other)

    def __sub__(self, other: Vector | float) -> Vector:
        return self.map(lambda a, b: self.builder.fsub(a, b, flags=_FUSE), other)

    def __mul__(self, other: Vector | float) -> Vector:
        return self.map(lambda a, b: self.builder.fmul(a, b, flags=_FUSE), other)

    def __truediv__(self, other: Vector | float) -> Vector:
        return self.map(self.builder.fdiv, other)

    def __neg__(self) -> Vector:
        return self.map(lambda a: self.builder.fneg(a, flags=_FUSE))

    def pinned(self) -> Vector:
        """The same values, computed by this point in program order.

        LLVM's scheduler otherwise finishes one chain before it starts the next, and the processor's window is too
        short to overlap them again. An empty assembly statement that claims to change the register prevents that.
        """
        if 64 * self.width != cache.vector_bits():
            return self
        signature = ir.FunctionType(self.registers[0].type, [self.registers[0].type])
        same_register = "=v,0" if AVX512 else "=x,0"  # the constraint that the output is the input's vector register
        return self.map(lambda a: self.builder.asm(signature, "", same_register, [a], side_effect=True))

    def iterated(self, count: ir.Value, step: Callable[[ir.Value, Vector], Vector]) -> Vector:
        """Emit a loop that applies `step`, which also gets the number of steps so far. LLVM must not unroll it."""
        builder = self.builder
        variables = [cgutils.alloca_once_value(builder, register) for register in self.registers]
        with cgutils.for_range(builder, count) as loop:
            stepped = step(loop.index, Vector(builder, *map(builder.load, variables)))
            for variable, register in zip(variables, stepped.registers, strict=True):
                builder.store(register, variable)
            latch = builder.block
        # A loop's hint must name itself first, and sits on the branch back to the loop's start.
        name = builder.module.add_metadata(["llvm.loop.unroll.disable"])
        hint = ir.MDValue(builder.module, [name], str(len(builder.module.metadata)))
        hint.operands = (hint, name)
        latch.terminator.set_metadata("llvm.loop", hint)
        return Vector(builder, *map(builder.load, variables))

    def reciprocal(self) -> Vector:
        return self.constant(1.0) / self

    def at_least(self, floor: Vector | float) -> Vector:
        """The larger of the two in each lane. A NaN gives the floor."""
        return self.if_above(floor, self, floor)

    def if_above(self, bound: Vector | float, then: Vector | float, otherwise: Vector | float) -> Vector:
        """In each lane, `then` if this value is above the bound, and else `otherwise`."""
        builder = self.builder
        return self.map(
            lambda a, b, x, y: builder.select(builder.fcmp_ordered(">", a, b), x, y), bound, then, otherwise
        )

    def lanes_above(self, other: Vector) -> ir.Value:
        """An integer with one bit for each lane of each register, set where this value is above the other."""
        builder = self.builder
        bits = INT64(0)
        for place, register in enumerate(self.registers):
            mask = builder.fcmp_ordered(">", register, other.registers[place % len(other.registers)])
            part = builder.zext(builder.bitcast(mask, ir.IntType(self.width)), INT64)
            bits = builder.or_(bits, builder.shl(part, INT64(place * self.width)))
        return bits

    def all_below(self, other: Vector) -> ir.Value:
        """Whether every lane of a single register is below the other's."""
        return self.builder.icmp_unsigned("==", other.lanes_above(self), INT64(2**self.width - 1))

    def bitwise(self, operation: str, other: Vector | int) -> Vector:
        """An integer instruction (`add`, `mul`, `shl`, `lshr`, `and_`, `or_`, `xor`) on the bit patterns."""
        builder = self.builder
        integers = ir.VectorType(INT64, self.width)
        if isinstance(other, int):
            other = Vector(builder, ir.Constant(integers, [other] * self.width))

        def apply(a: ir.Value, b: ir.Value) -> ir.Value:
            bits = getattr(builder, operation)(builder.bitcast(a, integers), builder.bitcast(b, integers))
            return builder.bitcast(bits, a.type)

        return self.map(apply, other)


def polynomial(x: Vector, coefficients: Sequence[Vector | float]) -> Vector:
    """Horner's rule, with the constant term first."""
    value = (x * coefficients[-1] + coefficients[-2]).pinned()
    for coefficient in coefficients[-3::-1]:
        value = (value * x + coefficient).pinned()
    return value


class Aside:
    """Straight code that is held back, to be woven into other code that does not depend on it.

    A long chain fills a processor's scheduler, which then cannot reach the work behind it. Woven together, the two
    run at once.
    """

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder
        self.held: list[ir.Instruction] = []

    @contextlib.contextmanager
    def holding(self) -> Iterator[None]:
        """Hold back the code that is emitted within."""
        block = self.builder.block
        start = len(block.instructions)
        yield
        self.held += block.instructions[start:]
        del block.instructions[start:]
        self.builder.position_at_end(block)

    @contextlib.contextmanager
    def woven(self) -> Iterator[None]:
        """Spread what is held over the straight code emitted within."""
        block = self.builder.block
        start = len(block.instructions)
        yield
        streams = (self.held, block.instructions[start:])
        self.held = []
        # Each instruction goes as far through the whole as it was through its own stream.
        timed = [(place / len(stream), one) for stream in streams for place, one in enumerate(stream)]
        block.instructions[start:] = [one for _, one in sorted(timed, key=lambda pair: pair[0])]
        self.builder.position_at_end(block)


class Memory:
    """Doubles in memory, as registers of `width` lanes that lie `pitch` doubles apart. Indexing loads or stores one."""

    def __init__(self, builder: ir.IRBuilder, pointer: ir.Value, width: int = WIDTH, pitch: int = WIDTH) -> None:
        self.builder = builder
        self.width = width
        self.pitch = pitch
        self.pointer = builder.bitcast(pointer, DOUBLE.as_pointer())

    @staticmethod
    def on_stack(builder: ir.IRBuilder, count: int, width: int) -> Memory:
        """Room for `count` registers in the function's stack frame.

        It also puts spilled registers on cache lines, which LLVM does only in a frame with an aligned object.
        """
        with builder.goto_entry_block():
            block = builder.alloca(DOUBLE, count * width)
            block.align = 8 * WIDTH
            builder.asm(ir.FunctionType(ir.VoidType(), [block.type]), "", "r", [block], side_effect=True)
        return Memory(builder, block, width, width)

    def settle(self) -> None:
        """Make LLVM read again what was written, and not hold it all in registers that it must then spill."""
        self.builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)

    def shifted(self, doubles: ir.Value) -> Memory:
        """The memory that starts so many doubles further on."""
        return Memory(self.builder, self.builder.gep(self.pointer, [doubles], inbounds=True), self.width, self.pitch)

    def at(self, index: int | ir.Value, stride: int = 1) -> Memory:
        """The memory that starts `index * stride` registers further on."""
        index = INT64(index) if isinstance(index, int) else index
        return self.shifted(self.builder.mul(index, INT64(stride * self.pitch)))

    def _register(self, index: int | ir.Value) -> ir.Value:
        return self.builder.bitcast(self.at(index).pointer, ir.VectorType(DOUBLE, self.width).as_pointer())

    def __getitem__(self, index: int | ir.Value) -> Vector:
        return Vector(self.builder, self.builder.load(self._register(index), align=8))

    def __setitem__(self, index: int | ir.Value, value: Vector) -> None:
        (register,) = value.registers
        self.builder.store(register, self._register(index), align=8)

    def integers(self) -> list[ir.Value]:
        """The first register's lanes, as scalars."""
        pointer = self.builder.bitcast(self.pointer, INT64.as_pointer())
        return [self.builder.load(self.builder.gep(pointer, [INT64(lane)])) for lane in range(self.width)]

    def read(self, count: int) -> list[Vector]:
        return [self[index] for index in range(count)]

    def write(self, values: Sequence[Vector]) -> None:
        for index, value in enumerate(values):
            self[index] = value
