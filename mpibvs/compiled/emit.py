"""Write vector code as LLVM IR with Python's operators, so that a Python loop or recursion unrolls it.

A `Vector` holds one or more registers of eight doubles and applies each operation to all of them in turn. That
interleaves independent chains, which a processor needs to hide the latency of a polynomial. On processors with
narrower registers LLVM splits each operation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba.core import cgutils

from mpibvs.compiled import cache

WIDTH = 8
AVX512 = cache.vector_bits() == 512
DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
DOUBLES, INTEGERS = ir.VectorType(DOUBLE, WIDTH), ir.VectorType(INT64, WIDTH)
_FUSE = ("contract",)


def call(builder: ir.IRBuilder, name: str, *arguments: ir.Value) -> ir.Value:
    """Call an LLVM intrinsic that returns a register of doubles."""
    signature = ir.FunctionType(DOUBLES, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def shuffle(builder: ir.IRBuilder, left: ir.Value, right: ir.Value, lanes: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes)))


def broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    first = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined), scalar, INT32(0))
    return shuffle(builder, first, first, [0] * WIDTH)


def align_stack(builder: ir.IRBuilder) -> None:
    """Put spilled registers on cache lines, which LLVM does only in a frame that holds an aligned object."""
    with builder.goto_entry_block():
        slot = builder.alloca(DOUBLE)
        slot.align = 8 * WIDTH
        builder.asm(ir.FunctionType(ir.VoidType(), [slot.type]), "", "r", [slot], side_effect=True)


class Vector:
    """Registers of doubles. A float or a single register combines with any number of them."""

    def __init__(self, builder: ir.IRBuilder, *registers: ir.Value) -> None:
        self.builder = builder
        self.registers = registers

    @staticmethod
    def join(parts: Sequence[Vector]) -> Vector:
        return Vector(parts[0].builder, *(register for part in parts for register in part.registers))

    def split(self) -> list[Vector]:
        return [Vector(self.builder, register) for register in self.registers]

    def constant(self, value: float | Sequence[float]) -> Vector:
        lanes = list(value) if isinstance(value, Sequence) else [value] * WIDTH
        return Vector(self.builder, ir.Constant(DOUBLES, [float(lane) for lane in lanes]))

    def map(self, operation: Callable[..., ir.Value], *others: Vector | float) -> Vector:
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
        if not AVX512:
            return self
        signature = ir.FunctionType(DOUBLES, [DOUBLES])
        return self.map(lambda a: self.builder.asm(signature, "", "=v,0", [a], side_effect=True))

    def reciprocal(self) -> Vector:
        return self.constant(1.0) / self

    def at_least(self, floor: Vector | float) -> Vector:
        return self.if_above(floor, self, floor)

    def if_above(self, bound: Vector | float, then: Vector | float, otherwise: Vector | float) -> Vector:
        builder = self.builder
        return self.map(
            lambda a, b, x, y: builder.select(builder.fcmp_ordered(">", a, b), x, y), bound, then, otherwise
        )

    def all_below(self, other: Vector) -> ir.Value:
        """Whether every lane of a single register is below the other's."""
        mask = self.builder.fcmp_ordered("<", self.registers[0], other.registers[0])
        return self.builder.icmp_unsigned("==", self.builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(-1))

    def bitwise(self, operation: str, other: Vector | int) -> Vector:
        """An integer instruction (`add`, `shl`, `lshr`, `and_`, `or_`) on the bit patterns."""
        builder = self.builder
        if isinstance(other, int):
            other = Vector(builder, ir.Constant(INTEGERS, [other] * WIDTH))

        def apply(a: ir.Value, b: ir.Value) -> ir.Value:
            bits = getattr(builder, operation)(builder.bitcast(a, INTEGERS), builder.bitcast(b, INTEGERS))
            return builder.bitcast(bits, DOUBLES)

        return self.map(apply, other)

    def lanes(self) -> list[ir.Value]:
        """The bit pattern of each lane of a single register."""
        bits = self.builder.bitcast(self.registers[0], INTEGERS)
        return [self.builder.extract_element(bits, INT32(lane)) for lane in range(WIDTH)]


def polynomial(x: Vector, coefficients: Sequence[Vector | float]) -> Vector:
    """Horner's rule, with the constant term first."""
    value = (x * coefficients[-1] + coefficients[-2]).pinned()
    for coefficient in coefficients[-3::-1]:
        value = (value * x + coefficient).pinned()
    return value


class Memory:
    """Doubles in memory, indexed in whole registers."""

    def __init__(self, builder: ir.IRBuilder, pointer: ir.Value) -> None:
        self.builder = builder
        self.pointer = builder.bitcast(pointer, DOUBLE.as_pointer())

    def at(self, index: int | ir.Value, stride: int = 1) -> Memory:
        offset = self.builder.mul(INT64(index) if isinstance(index, int) else index, INT64(stride * WIDTH))
        return Memory(self.builder, self.builder.gep(self.pointer, [offset], inbounds=True))

    def _register(self, index: int | ir.Value) -> ir.Value:
        return self.builder.bitcast(self.at(index).pointer, DOUBLES.as_pointer())

    def __getitem__(self, index: int | ir.Value) -> Vector:
        return Vector(self.builder, self.builder.load(self._register(index), align=8))

    def __setitem__(self, index: int | ir.Value, value: Vector) -> None:
        (register,) = value.registers
        self.builder.store(register, self._register(index), align=8)

    def integers(self) -> list[ir.Value]:
        """The first register's lanes, as scalars."""
        pointer = self.builder.bitcast(self.pointer, INT64.as_pointer())
        return [self.builder.load(self.builder.gep(pointer, [INT64(lane)])) for lane in range(WIDTH)]

    def read(self, count: int) -> list[Vector]:
        return [self[index] for index in range(count)]

    def write(self, values: Sequence[Vector]) -> None:
        for index, value in enumerate(values):
            self[index] = value
