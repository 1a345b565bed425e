"""Vector registers and raw pointers for Numba.

LLVM vectorises single loops, but does not keep a tile of a matrix in registers across one. A `Tile` is n vectors of
four doubles that it does keep there. It compiles to AVX, to pairs of SSE or NEON registers, or to whatever there is.
Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from blocks.compiling import compiled

# Without its runtime (_nrt), Numba does not count a reference to each array of a tuple at each inlined call, which can
# take longer than the arithmetic. So a kernel cannot make an array: its caller gives it the room.
kernel = compiled(error_model="numpy", no_cfunc_wrapper=True, _nrt=False)
"""For what Python calls."""
helper = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, _nrt=False)
"""For what only kernels call."""

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_INDEX = ir.IntType(32)


class Tile(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Tile({count})")


@register_model(Tile)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, tile: Tile) -> None:
        super().__init__(manager, tile, ir.ArrayType(_VECTOR, tile.count))


def _address(context: Any, builder: Any, kind: Any, value: Any, at: Any) -> Any:
    data = context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
    return builder.gep(data, [at])


def _vectors(builder: Any, value: Any, count: int) -> list[Any]:
    """The vectors of a tile, or a number repeated in every lane."""
    if isinstance(value.type, ir.ArrayType):
        return [builder.extract_value(value, i) for i in range(count)]
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return [builder.shuffle_vector(first, first, ir.VectorType(_INDEX, 4)([0] * 4))] * count


@intrinsic
def pointer(context: Any, data: Any, at: Any) -> Any:
    """A pointer to element `at` of a pointer or of a contiguous array, counted flat."""
    return types.CPointer(data.dtype)(data, types.int64), lambda c, b, _, args: _address(c, b, data, *args)


@intrinsic(prefer_literal=True)
def local(context: Any, size: Any, like: Any) -> Any:
    """Room on the stack for a constant number of values of the type of `like`."""
    kind = types.unliteral(like)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with builder.goto_entry_block():
            room = builder.alloca(context.get_data_type(kind), size.literal_value)
        room.align = 32
        return room

    return types.CPointer(kind)(size, like), generate


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(context: Any, data: Any, at: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            start, vectors = _address(context, builder, data, *args), []
            for lane in range(0, lanes, 4):
                kind = ir.VectorType(ir.DoubleType(), min(4, lanes - lane))
                part = builder.load(builder.bitcast(builder.gep(start, [_INDEX(lane)]), kind.as_pointer()), align=8)
                if kind.count < 4:
                    part = builder.shuffle_vector(part, kind(None), ir.VectorType(_INDEX, 4)([0, 1, 2, 3]))
                vectors.append(part)
            return cgutils.pack_array(builder, vectors)

        return Tile((lanes + 3) // 4)(data, types.int64), generate

    return load


def _storer(lanes: int | None) -> Any:
    @intrinsic
    def store(context: Any, data: Any, at: Any, tile: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            start = _address(context, builder, data, *args[:2])
            for i, part in enumerate(_vectors(builder, args[2], tile.count)):
                if lanes is not None and 4 * i + 4 > lanes:
                    part = builder.shuffle_vector(part, part, ir.VectorType(_INDEX, 2)([0, 1]))
                place = builder.bitcast(builder.gep(start, [_INDEX(4 * i)]), part.type.as_pointer())
                builder.store(part, place, align=8)

        return types.void(data, types.int64, tile), generate

    return store


load4, load6, load12 = _loader(4), _loader(6), _loader(12)
"""load(data, at): so many doubles. The last two lanes after `load6` are 0."""
store, store6 = _storer(None), _storer(6)
"""store(data, at, tile)."""


@intrinsic
def total(context: Any, tile: Any) -> Any:
    """The sum of all lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, *others = _vectors(builder, args[0], tile.count)
        for other in others:
            result = builder.fadd(result, other)
        a, b, c, d = (builder.extract_element(result, _INDEX(lane)) for lane in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(tile), generate


@intrinsic
def zero(context: Any, like: Any) -> Any:
    """A tile of zeros the size of another."""
    return like(like), lambda context, *_: context.get_value_type(like)(None)


def _arithmetic(operations: tuple[Callable[..., Any], ...], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = signature.return_type.count
        pairs = zip(*(_vectors(builder, value, count) for value in args), strict=True)
        # "contract" lets a product and a sum fuse where the processor can; nothing is reordered.
        return cgutils.pack_array(builder, [getattr(builder, instruction)(*pair, flags=["contract"]) for pair in pairs])

    def result(context: Any) -> Any:
        return lambda a, b: b if isinstance(b, Tile) and a in (b, types.float64) else None

    for operation in operations:
        type_callable(operation)(result)
        lower_builtin(operation, Tile, Tile)(generate)
        lower_builtin(operation, types.float64, Tile)(generate)


_arithmetic((operator.add, operator.iadd), "fadd")
_arithmetic((operator.sub, operator.isub), "fsub")
_arithmetic((operator.mul,), "fmul")


@helper
def clear(row: Any, start: int, end: int) -> None:
    """Zero whole vectors of a row: from the one that holds `start` up to `end`, which is a multiple of 4."""
    nothing = zero(load4(row, 0))
    for at in range(start & -4, end, 4):
        store(row, at, nothing)


@helper
def dot(a: Any, b: Any, count: int) -> float:
    """Of two pointers."""
    result, at = 0.0, count - count % 12
    if at:
        sums = load12(a, 0) * load12(b, 0)
        for i in range(12, at, 12):
            sums += load12(a, i) * load12(b, i)
        result = total(sums)
    for i in range(at, count):
        result += a[i] * b[i]
    return result


@helper
def add_two(target: Any, a: float, x: Any, b: float, y: Any, count: int) -> None:
    """target += a x + b y, for three pointers."""
    at = count & -4
    for i in range(0, at, 4):
        store(target, i, load4(target, i) + a * load4(x, i) + b * load4(y, i))
    for i in range(at, count):
        target[i] += a * x[i] + b * y[i]


@helper
def add_scaled(target: Any, scale: float, source: Any, count: int) -> None:
    """target += scale × source, for two pointers."""
    at = count - count % 4
    for i in range(0, at, 4):
        store(target, i, load4(target, i) + scale * load4(source, i))
    for i in range(at, count):
        target[i] += scale * source[i]
