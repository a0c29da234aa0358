"""Short vectors for Numba kernels.

Numba's own vectorizer needs long loops, and a 3×3 block offers none. These are LLVM's vector
types, which it maps to whatever registers the processor has. They work in compiled code alone.
Widths are powers of two; LLVM takes other vectors apart in loops. A `place` is a flat index
into a contiguous array of any shape, and is not checked.

Numba's cache notices a change in a kernel's own file alone. After a change here, or in an `inline`
helper, delete the `.nbi` files under `__pycache__`.
"""

import operator
from collections.abc import Callable
from math import prod
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, event
from numpy.typing import DTypeLike

from rbtofe.common.arrays import Floats
from rbtofe.common.caches import ensure_writable_caches

# LLVM may fuse a product with a sum, and ignore the sign of zero. It may not reorder sums.
_FAST = ("contract", "nsz")

ensure_writable_caches()  # Numba refuses to define a kernel that it has nowhere to keep
kernel = numba.njit(cache=True, fastmath=set(_FAST), error_model="numpy")
# For helpers of kernels. Once they are inlined, Numba drops their counts of references to arrays.
inline = numba.njit(cache=True, error_model="numpy", forceinline=True)


class _Compilations(event.Listener):
    """Keeps the functions that Numba is compiling, outermost first."""

    def __init__(self) -> None:
        self.functions: list[Any] = []

    def on_start(self, started: event.Event) -> None:
        self.functions.append(started.data["dispatcher"].py_func)

    def on_end(self, _: event.Event) -> None:
        del self.functions[-1:]


_compilations = _Compilations()
event.register("numba:compile", _compilations)


def describe_compiling() -> str:
    """For a progress line, the kernel that Numba is compiling now; empty if there is none."""
    for function in _compilations.functions[:1]:
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__.lstrip('_')}"
        return f"compiling the kernel {name}, which later runs will find ready"
    return ""


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Floats:
    """An array that starts on a cache line, and that vector loads may overrun by a few entries."""
    buffer = np.zeros(prod(shape) + 32, dtype)
    start = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[start : start + prod(shape)].reshape(shape)


class _Lanes(types.Type):
    """The Numba type of a vector of `width` numbers."""

    def __init__(self, dtype: types.Float, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


@extending.register_model(_Lanes)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        entry = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(entry, lanes.width))


def _address(context: Any, builder: Any, signature: Any, values: Any, lanes: _Lanes) -> Any:
    """A pointer to the vector at a flat index of an array; these are the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    place = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [place]), context.get_value_type(lanes).as_pointer())


def _convert(context: Any, builder: Any, value: Any, given: Any, lanes: _Lanes) -> Any:
    """A number, or a vector of another precision, as a vector of the wanted type."""
    wanted = context.get_value_type(lanes)
    if given == lanes:
        return value
    if isinstance(given, _Lanes):
        widens = given.dtype.bitwidth < lanes.dtype.bitwidth
        return (builder.fpext if widens else builder.fptrunc)(value, wanted)
    number, index = context.cast(builder, value, given, lanes.dtype), ir.IntType(32)
    first = builder.insert_element(wanted(None), number, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, lanes.width)(None))


@extending.intrinsic(prefer_literal=True)
def load(_: Any, array: Any, place: Any, width: Any) -> Any:
    """The vector of `width` consecutive entries from a flat index. The width is a constant."""
    if not isinstance(width, types.IntegerLiteral) or array.layout != "C":
        return None
    lanes = _Lanes(array.dtype, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, lanes), align=4)

    return lanes(array, place, width), generate


@extending.intrinsic
def store(_: Any, array: Any, place: Any, vector: Any) -> Any:
    """Write a vector to consecutive entries, in the array's precision."""
    if array.layout != "C":
        return None
    lanes = _Lanes(array.dtype, vector.width)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _convert(context, builder, values[2], vector, lanes)
        builder.store(value, _address(context, builder, signature, values, lanes), align=4)

    return types.void(array, place, vector), generate


@extending.intrinsic
def entry(_: Any, array: Any, place: Any) -> Any:
    """The entry at a flat index, without the cost of Python's negative indices."""
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(
            builder.gep(data, [context.cast(builder, values[1], place, types.intp)])
        )

    return array.dtype(array, place), generate


@extending.intrinsic(prefer_literal=True)
def zeros(_: Any, array: Any, width: Any) -> Any:
    """A zero vector in an array's precision."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    lanes = _Lanes(array.dtype, width.literal_value)
    return lanes(array, width), lambda context, *_: context.get_value_type(lanes)(None)


def _shuffle(builder: Any, left: Any, right: Any, lanes: list[int]) -> Any:
    """The given lanes of two vectors laid end to end."""
    return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


@extending.intrinsic
def join(_: Any, left: Any, right: Any) -> Any:
    """Two vectors end to end."""

    def generate(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _shuffle(builder, *values, [*range(2 * left.width)])

    return _Lanes(left.dtype, 2 * left.width)(left, right), generate


@extending.intrinsic
def split(_: Any, vector: Any) -> Any:
    """The two halves of a vector."""
    half = vector.width // 2
    both = types.UniTuple(_Lanes(vector.dtype, half), 2)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        lanes = ([*range(start, start + half)] for start in (0, half))
        halves = [_shuffle(builder, values[0], values[0], each) for each in lanes]
        return context.make_tuple(builder, both, halves)

    return both(vector), generate


@extending.intrinsic(prefer_literal=True)
def spread(_: Any, vector: Any, index: Any) -> Any:
    """Each four lanes filled with their lane `index`, which is a constant."""
    if not isinstance(index, types.IntegerLiteral):
        return None
    lanes = [lane - lane % 4 + index.literal_value for lane in range(vector.width)]

    def generate(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], values[0], lanes)

    return vector(vector, index), generate


@extending.intrinsic
def smaller(_: Any, left: Any, right: Any) -> Any:
    """The lesser of two vectors in each lane; the left one where the right is NaN."""

    def generate(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", values[1], values[0]), values[1], values[0])

    return left(left, right), generate


@extending.intrinsic
def magnitude(_: Any, vector: Any) -> Any:
    """The absolute value in each lane."""

    def generate(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind, name = values[0].type, f"llvm.fabs.v{vector.width}f{vector.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), name
        )
        return builder.call(function, values)

    return vector(vector), generate


@extending.intrinsic(prefer_literal=True)
def pick(_: Any, vector: Any, order: Any) -> Any:
    """A vector of another's lanes, which a constant string names by hexadecimal digits."""
    if not isinstance(order, types.StringLiteral):
        return None
    chosen = [int(digit, 16) for digit in order.literal_value]

    def generate(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        mask = ir.VectorType(ir.IntType(32), len(chosen))(chosen)
        return builder.shuffle_vector(values[0], values[0], mask)

    return _Lanes(vector.dtype, len(chosen))(vector, order), generate


def _define(operators: tuple[Callable[..., Any], ...], instruction: str) -> None:
    """Give vectors an operator. Its right operand may be a number, or of another precision."""

    @extending.intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            other = _convert(context, builder, values[1], right, left)
            return getattr(builder, instruction)(values[0], other, flags=_FAST)

        return left(left, right), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba wants the same bare signature here as on the function that is returned.
        return (lambda left, right: apply(left, right)) if isinstance(left, _Lanes) else None

    for operation in operators:
        extending.overload(operation)(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")
