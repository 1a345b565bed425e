"""How one dense front is reduced to a triangle by orthogonal transformations. A kernel is one file with

    reduce(work, stride, width, rows, starts, count, slots) -> flops

compiled by `front_kernel`. The front has `count` rows of `stride` numbers, a multiple of 4: `width` columns, the
right-hand side, and zeros. Row i begins at work[rows[i]]. The rows come as a staircase: row i is zero from the multiple
of 4 at or before starts[i] up to that column, undefined before, and `starts` ascends. The kernel sets slots[j], which
comes as -1, to where row j of the triangle begins; it leaves -1 where that row is zero. If the module sets SPARE_ROWS,
`work` has room for `stride` + 2 further rows after the `count` given, and 4 numbers more for each of those.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from blocks.compiling import with_an_address

_NUMBERS, _INDICES = types.CPointer(types.float64), types.CPointer(types.int64)
_ARGUMENTS = (_NUMBERS, types.int64, types.int64, _INDICES, _INDICES, types.int64, _INDICES)

front_kernel = with_an_address(types.float64(*_ARGUMENTS))


@intrinsic
def call_kernel(
    context: Any, address: Any, work: Any, stride: Any, width: Any, rows: Any, starts: Any, count: Any, slots: Any
) -> Any:
    """Called by its address, a kernel leaves the walk over the fronts the same for all, and cacheable."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        prototype = ir.FunctionType(ir.DoubleType(), [value.type for value in args[1:]])
        return builder.call(builder.inttoptr(args[0], prototype.as_pointer()), args[1:])

    return types.float64(types.int64, *_ARGUMENTS), generate
