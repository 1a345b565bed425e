"""What a camera model is: its parameters' names and one compiled function.

    residual(p, u, v, w, x, y, out, with_parameters)

p holds the parameters in the model's order, then width, height and pixel_size (0 where not given). (u, v, w) is the
point in the camera frame (x right, y up, looking along -z), and (x, y) is the measurement. The function writes

    out[0:2]               the residual, adjusted minus measured, in the measurement's unit and axes
    out[2:5], out[5:8]     the derivatives of its x and of its y by u, v, w
    out[8 + 2i : 10 + 2i]  its derivatives by parameter i, if with_parameters

A model that sees all round is also called with INVERSE for `with_parameters`, and then writes the unit ray of the
measurement to out[0:3].

Kernels call it through its address, so they are compiled once for all models, and a model only when it is used.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from blocks.compiling import with_an_address

MOST_PARAMETERS = 27
OUT_SIZE = 8 + 2 * (MOST_PARAMETERS + 10)
"""With room for the derivatives that the caller adds, by the readout and by a rig's offset."""
INVERSE = -1
_POINTER = types.CPointer(types.float64)
_SIGNATURE = types.void(_POINTER, *[types.float64] * 5, _POINTER, types.int64)


@dataclass(frozen=True)
class Model:
    parameters: tuple[str, ...]
    residual: Callable[..., None]
    positive: tuple[str, ...] = ("f",)
    """The parameters that must be given, and above 0."""
    origin: str = "either"
    """Measurements count from the top left "corner" with y down, or from the "centre" with y up. With "either" they
    are pixels from the corner if the camera has a pixel_size, and millimetres from the centre if not."""
    constants: tuple[str, ...] = ()
    """The parameters that only define the others, and so cannot be estimated."""
    all_round: bool = False
    """Whether it also sees what lies behind the image plane, as a spherical panorama does."""

    @cached_property
    def _compiled(self) -> Any:
        return with_an_address(_SIGNATURE)(self.residual)

    @property
    def address(self) -> int:
        return self._compiled.address


@intrinsic
def call_model(
    context: Any, address: Any, values: Any, camera: Any, u: Any, v: Any, w: Any, x: Any, y: Any, out: Any, flag: Any
) -> Any:
    """In a kernel: call the model at `address` with row `camera` of the C-ordered matrix `values`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        table = context.make_array(values)(context, builder, args[1])
        row = builder.gep(table.data, [builder.mul(args[2], builder.extract_value(table.shape, 1))])
        passed = [row, *args[3:8], context.make_array(out)(context, builder, args[8]).data, args[9]]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), passed)

    return types.void(types.int64, values, types.int64, *[types.float64] * 5, out, types.int64), generate
