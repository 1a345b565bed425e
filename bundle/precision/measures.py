"""What follows for an observation from its residual and its redundancy number r."""

import numpy as np

_UNCHECKED = 1e-10


def measures(
    v: np.ndarray,
    sigma: np.ndarray,
    share: np.ndarray,
    sigma0: float,
    detectable: np.ndarray | float,
    r: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """By their columns' prefixes. All but r are NaN where nothing checks the observation.

    w        the standardised residual, v / (sigma0 sigma √r)
    out_     Molnar's standard deviation of the residual that it would have if left out, sigma0 sigma / √r
    mde_     Baarda's minimal detectable error, sigma / √r times the `detectable` standardised residual
    effect_  the most that such an error moves any function of the unknowns, in its standard deviations

    An observation that is correlated with others is given conditioned on them. The `share` that its test sees then
    stands for r in these formulas, and differs from its redundancy number `r`, which may even lie outside 0 to 1.
    """
    r = share.clip(0.0, 1.0) if r is None else np.where(np.abs(r - share) < 1e-12, share.clip(0.0, 1.0), r)
    share = share.clip(0.0, 1.0)
    root = np.sqrt(np.where(share > _UNCHECKED, share, np.nan))
    with np.errstate(divide="ignore", invalid="ignore"):
        w, out = v / (sigma0 * sigma * root), sigma0 * sigma / root
        delta = np.divide(detectable, sigma0)
    rough = {"out_": out, "mde_": delta * out, "effect_": delta * np.sqrt(1 - share) / root}
    return {"r": r, "w": w} | {prefix: values.astype(np.float32) for prefix, values in rough.items()}
