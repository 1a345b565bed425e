"""Relative orientation from five points at a time, which also holds on flat ground.

The rays a and b of a point obey aᵀ E b = 0, with E = [base]× R. Five points leave E = x E₀ + y E₁ + z E₂ + E₃, and
det E = 0 and 2 E Eᵀ E = tr(E Eᵀ) E are ten cubics in x, y, z. Solved for their ten cubic monomials, they tell how a
multiplication by x acts on the ten lower ones; the eigenvectors of that action are the solutions.
"""

from itertools import combinations_with_replacement, product

import numpy as np

from bundle.start.resection import misses
from bundle.start.similarity import samples

# A monomial is three sorted indices into (x, y, z, 1). The cubic ones come first, and x, y, z, 1 are the last four.
_MONOMIALS: list[tuple[int, ...]] = sorted(combinations_with_replacement(range(4), 3), key=lambda term: term.count(3))
_COLLECT = np.eye(20)[[_MONOMIALS.index(tuple(sorted(term))) for term in product(range(4), repeat=3)]]
_TIMES_X = [_MONOMIALS.index((0, *monomial[:2])) for monomial in _MONOMIALS[10:]]
_QUARTER_TURN = np.array([[0.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])


def relative_poses(first: np.ndarray, second: np.ndarray, tries: int, random: np.random.Generator) -> np.ndarray:
    """(h, 3, 4): poses [R, C] of the second photo, at unit distance in the frame of the rays `first`, best first."""
    chosen = samples(len(first), 5, tries, random)
    essential, sample = _essential(first[chosen], second[chosen])
    u, _, vt = np.linalg.svd(essential)
    u, vt = u * np.linalg.det(u)[:, None, None], vt * np.linalg.det(vt)[:, None, None]
    poses = np.concatenate(
        [
            np.concatenate([u @ turn @ vt, sign * u[:, :, 2:]], axis=2)
            for turn in (_QUARTER_TURN, _QUARTER_TURN.T)
            for sign in (1, -1)
        ]
    )
    five = np.tile(chosen[sample], (4, 1))
    a, b = first[five], second[five] @ poses[:, :, :3].mT
    on_a, on_b, cosine = (a @ poses[:, :, 3:])[..., 0], (b @ poses[:, :, 3:])[..., 0], (a * b).sum(-1)
    poses = poses[((on_a > cosine * on_b) & (on_a * cosine > on_b)).sum(1) >= 4]  # the points lie in front
    some = random.permutation(len(first))[:100]
    cost = np.log(misses(poses, second[some], as_seen(first[some])) + 1e-8).sum(1)
    return poses[np.argsort(cost)]


def as_seen(rays: np.ndarray) -> np.ndarray:
    """Rays from the origin, in the form that `intersect` gives."""
    return np.column_stack([np.full((len(rays), 4), np.nan), np.zeros((len(rays), 3)), rays])


def _essential(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every real E of each sample of rays (n, 5, 3), and the sample that it comes from."""
    count = len(a)
    basis = np.linalg.svd((a[..., None] * b[..., None, :]).reshape(count, 5, 9))[2][:, 5:]
    # In a regular layout the solution can lack E₃. An arbitrary mixture of the four makes that a matter of no chance.
    basis = (np.linalg.qr(np.cos(np.arange(16.0) ** 2).reshape(4, 4))[0] @ basis).reshape(count, 4, 3, 3)
    outer = basis[:, :, None] @ basis[:, None].mT
    outer = 2 * outer - np.trace(outer, axis1=-2, axis2=-1)[..., None, None] * np.eye(3)
    cubics = (outer[:, :, :, None] @ basis[:, None, None]).reshape(count, 64, 9)
    determinant = np.cross(basis[:, :, None, 0], basis[:, None, :, 1]) @ basis[:, None, :, 2].mT
    equations = np.concatenate([cubics, determinant.reshape(count, 64, 1)], axis=2).mT @ _COLLECT
    solvable = np.flatnonzero(np.abs(np.linalg.det(equations[:, :, :10])) > 1e-100)
    lower = -np.linalg.solve(equations[solvable, :, :10], equations[solvable, :, 10:])
    action = np.concatenate([lower, np.broadcast_to(np.eye(10), lower.shape)], axis=1)[:, _TIMES_X]
    values, vectors = np.linalg.eig(action)
    # On flat ground the true solution is nearly a double root, which noise can part into a complex pair.
    which, root = np.nonzero((values.imag >= 0) & (values.imag <= 0.1 * (1 + np.abs(values))))
    weights = (vectors[which, 6:, root] * vectors[which, 9:, root].conj()).real
    return np.einsum("hk,hkij->hij", weights, basis[solvable[which]]), solvable[which]
