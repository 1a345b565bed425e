"""SciPy's BLAS and LAPACK, callable from kernels: without the GIL, on submatrices in place.

They are linked by name when a kernel is loaded, so the kernel can be cached. They read matrices by columns, so our
upper triangle by rows is their lower one.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic


def _routine(library: str, name: str) -> Any:
    symbol = f"aerobundle_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    @intrinsic
    def call(context: Any, arguments: Any) -> Any:
        """Takes a tuple of Fortran's arguments, letters as their codes. Returns the last one, LAPACK's `info`."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            passed = []
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[0]), strict=True):
                if isinstance(kind, types.Integer):  # a letter is the low byte of its code
                    value = context.cast(builder, value, kind, types.int32)
                if not isinstance(kind, types.CPointer):
                    value = cgutils.alloca_once_value(builder, value)
                passed.append(builder.bitcast(value, cgutils.voidptr_t))
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(passed))
            builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), passed)
            return builder.load(builder.bitcast(passed[-1], ir.IntType(32).as_pointer()))

        return types.int32(arguments), generate

    return call


dgemm, dsyrk, dtrsm = (_routine("blas", name) for name in ("dgemm", "dsyrk", "dtrsm"))
dpotrf, dpotri = (_routine("lapack", name) for name in ("dpotrf", "dpotri"))
LOWER, RIGHT, PLAIN, TRANSPOSED = map(ord, "LRNT")
