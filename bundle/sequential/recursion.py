"""Mikhail and Helmering's recursion on a cofactor matrix Q, for weighted rows A x + B y with further unknowns y.

With G the rows of A that are left when y is eliminated, their equations 6, 16 to 18, 24 and 25 all come to

    E = Q ∓ Q Gᵀ (I ± G Q Gᵀ)⁻¹ G Q

and new unknowns border E with -E Fᵀ and (BᵀB)⁻¹ + F E Fᵀ, where F = (BᵀB)⁻¹ Bᵀ A (equation 15).
"""

import numpy as np

_LEAST = 1e-4  # of an eigenvalue of I - G Q Gᵀ, and its inverse of I + G Q Gᵀ: the recursion loses as many digits


def added(q: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """The cofactors of x and y with these rows. None if they do not determine y, or if accuracy would be lost."""
    count = b.shape[1]
    if count and (len(b) < count or np.linalg.cond(b / np.linalg.norm(b, axis=0)) > 1e6):
        return None
    basis, triangle = np.linalg.qr(b, mode="complete")
    if (e := _changed(q, basis[:, count:].T @ a, 1.0)) is None:
        return None
    inverse = np.linalg.inv(triangle[:count])
    f = inverse @ basis[:, :count].T @ a
    return np.block([[e, -e @ f.T], [-f @ e, inverse @ inverse.T + f @ e @ f.T]])


def deleted(q: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """The cofactors of x without these rows, with which y goes too. None if rank or accuracy would be lost."""
    return _changed(q, np.linalg.qr(b, mode="complete")[0][:, b.shape[1] :].T @ a, -1.0)


def _changed(q: np.ndarray, g: np.ndarray, sign: float) -> np.ndarray | None:
    along = q @ g.T
    sizes, axes = np.linalg.eigh(np.eye(len(g)) + sign * g @ along)
    if not ((sizes > _LEAST) & (sizes < 1 / _LEAST)).all():
        return None
    along = along @ axes / np.sqrt(sizes)
    return q - sign * along @ along.T
