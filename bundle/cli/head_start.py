"""On a first run, a second process compiles the factor's kernels while this one compiles those of the rays."""

import atexit
import subprocess
import sys


def begin(threads: int | None) -> None:
    from blocks.compiling import is_kept
    from bundle.execution.threads import available_cores
    from bundle.factor.orthogonal import reduce_fronts

    if (threads or available_cores()) > 1 and not is_kept(reduce_fronts):
        silence = subprocess.DEVNULL
        command = [sys.executable, "-P", "-c", f"import {__name__} as this; this.compile_the_factor()"]
        helper = subprocess.Popen(command, stdin=silence, stdout=silence, stderr=silence)
        atexit.register(helper.wait)
        atexit.register(helper.kill)


def compile_the_factor() -> None:
    import gc

    import numpy as np

    from bundle import least_squares
    from bundle.molnar.joint import estimate_jointly

    gc.disable()
    least_squares(np.ones((3, 1)), np.arange(3.0))
    estimate_jointly(np.eye(2), np.ones(2), np.arange(3), np.ones(2), 1.0)
