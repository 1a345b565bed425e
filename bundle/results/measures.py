"""What follows for an observation from its residual and its redundancy number r."""

import numpy as np

POWER = 0.8416212335729143
"""The normal quantile of 80%. With the critical value it makes Baarda's δ₀, the size of error in sigmas of the test
statistic that is found four times out of five."""
_UNCHECKED = 1e-10


def measures(v: np.ndarray, sigma: np.ndarray, r: np.ndarray, sigma0: float, critical: float) -> dict[str, np.ndarray]:
    """By their columns' prefixes. All but r are NaN where nothing checks the observation.

    w        the standardised residual, v / (sigma0 sigma √r)
    out_     Molnar's standard deviation of the residual that it would have if left out, sigma0 sigma / √r
    mde_     Baarda's minimal detectable error, δ₀ times that
    effect_  the most that such an error moves any function of the unknowns, in its standard deviations
    """
    r = np.clip(r, 0.0, 1.0)
    root, delta = np.sqrt(np.where(r > _UNCHECKED, r, np.nan)), critical + POWER
    with np.errstate(divide="ignore", invalid="ignore"):
        w, out = v / (sigma0 * sigma * root), sigma0 * sigma / root
    rough = {"out_": out, "mde_": delta * out, "effect_": delta * np.sqrt(1 - r) / root}
    return {"r": r, "w": w} | {prefix: values.astype(np.float32) for prefix, values in rough.items()}
