"""The solvers by name. Each is compiled when it is first used."""

from importlib import import_module

import numpy as np

from bundle.execution.crew import current_crew
from bundle.factor import joint_elimination, orthogonal, panels
from bundle.factor.orthogonal import ALL_ROWS, ROWS, SLOTS, STARTS, stride_of
from bundle.factor.rows import Fronts, Jacobian, PlainRows, Tracks

ORTHOGONAL = {"householder": "householder", "givens": "givens", "gram-schmidt": "gram_schmidt"}
"""Each one's file in `kernels`."""
LEAST_SHARED_WIDTH, _LEAST_SHARED_EXCESS = 480, 150
"""Threads share a front of so many columns, with so many rows more than that. In a narrower one, a batch of rows is
nearly through before the next can start; and fewer rows do not make two batches.
"""


def panel_rows(solver: str, widths: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of each front that a solver reduces in panels, and 0 for the others."""
    return panels.panel_rows(widths) * (panels.is_worth(widths, rows) & (solver == "householder"))


def workspace(solver: str, widths: np.ndarray, rows: np.ndarray, of_panels: np.ndarray) -> np.ndarray:
    """How many numbers a solver needs for fronts of these widths, numbers of rows, and rows of their panels."""
    if solver not in ORTHOGONAL:
        return widths * (widths + 7) + 16
    stride = stride_of(widths)
    spare = getattr(import_module(f"bundle.factor.kernels.{ORTHOGONAL[solver]}"), "SPARE_ROWS", False)
    whole = rows * stride + spare * ((stride + 2) * stride + 4 * rows)
    return np.where(of_panels > 0, panels.workspace(widths, of_panels), whole)


def _address(solver: str) -> int:
    return import_module(f"bundle.factor.kernels.{ORTHOGONAL[solver]}").reduce.address


def _panels(solver: str, fronts: Fronts, tracks: Tracks, rows: np.ndarray) -> np.ndarray:
    """As `panel_rows`. A track is never split, nor are those that are eliminated together."""
    planned = panel_rows(solver, np.diff(fronts.column_starts), rows) * ~fronts.joint
    return (
        np.maximum(planned, 2 * np.diff(tracks.ray_starts).max(initial=0)) * (planned > 0) if planned.any() else planned
    )


def _reduce_orthogonally(
    solver: str, joint: tuple | None, rows: np.ndarray, of_panels: np.ndarray, arguments: tuple
) -> float:
    """The walk pauses at each front that comes in panels, or that other threads can help with. The arguments are the
    walk's.
    """
    fronts, *_, numbers, indices = arguments
    widths, crew, taken = np.diff(fronts.column_starts), current_crew(), np.zeros(orthogonal.COUNTS, np.int64)
    first, resuming, flops, pausing = int(fronts.inputs[0]), False, 0.0, of_panels > 0
    if solver == "householder" and crew is not None:
        pausing |= (widths >= LEAST_SHARED_WIDTH) & (rows - widths >= _LEAST_SHARED_EXCESS)

    def walk(first: int, pause: int, resuming: bool, room: int = ALL_ROWS) -> tuple[int, float]:
        return orthogonal.reduce_fronts(_address(solver), first, pause, resuming, taken, room, joint, *arguments)

    for front in np.flatnonzero(pausing).tolist():
        from bundle.factor import wavefront

        width, room = int(widths[front]), int(of_panels[front]) or ALL_ROWS
        stride, slots = stride_of(width), np.full(stride_of(width), -1)
        count, spent = walk(first, front, resuming, room)
        flops += spent
        while count:
            flops += wavefront.reduce(crew, numbers, stride, width, indices[ROWS], indices[STARTS], count, slots)
            if room == ALL_ROWS:
                break
            panels.clear_panel(numbers, stride, room * stride, slots)
            count, _ = walk(front, front, False, room)
        indices[SLOTS, :stride], taken[:] = slots, 0
        first, resuming = front + 1, True
    return flops + walk(first, len(widths), resuming)[1]


def reduce_partition(
    solver: str,
    fronts: Fronts,
    front_rows: np.ndarray,
    equations: tuple[Tracks, Jacobian, PlainRows],
    damping: np.ndarray,
    triangles: list[np.ndarray],
) -> tuple[np.ndarray, np.ndarray, float]:
    """Reduce the rows and the children's triangles, which it uses up. Returns R, the triangles to hand on,
    the flops.
    """
    widths = np.diff(fronts.column_starts)
    handed, rows = widths - fronts.pivots, front_rows + (fronts.pivots if len(damping) else 0)
    tops = fronts.stack_at + handed * (handed + 3) // 2
    stack, at = np.empty(tops.max()), 0
    while triangles:
        stack[at : at + len(triangles[0])] = triangles[0]
        at += len(triangles.pop(0))
    of_panels = _panels(solver, fronts, equations[0], rows)
    sizes, joint = workspace(solver, widths, rows, of_panels), None
    if solver in ORTHOGONAL and fronts.joint.any():
        counts = np.diff(fronts.track_starts), fronts.tail_widths, widths
        more_numbers, more_indices = joint_elimination.workspace(*(count[fronts.joint] for count in counts))
        sizes[fronts.joint] += more_numbers
        joint = _address("householder"), np.empty(more_indices.max(), np.int64)
    factor, numbers = np.empty(fronts.factor_at[-1]), np.empty(sizes.max() + 4)
    indices = np.zeros((6, max(rows.max(), fronts.columns.max() + 1) + 12), np.int64)
    numbers = numbers[-numbers.ctypes.data % 32 // 8 :]  # a vector should not straddle two cache lines
    arguments = (fronts, *equations, damping, stack, factor, numbers, indices)
    if solver in ORTHOGONAL:
        flops = _reduce_orthogonally(solver, joint, rows, of_panels, arguments)
    else:
        from bundle.factor import cholesky

        flops = cholesky.reduce_fronts(fronts.planned, *arguments)
    del arguments, numbers
    return factor, stack[: tops[-1]].copy(), flops
