"""The observation families, written apart from epijax, for the peers and for scoring every answer."""

from typing import Any

import numpy as np
from scipy import special


def loglik(family: str, values: Any, mean: Any, size: Any, xp: Any = np, special: Any = special) -> Any:
    """Log-likelihood with all constants; least squares takes the variance that fits best."""
    seen, y = ~xp.isnan(values), xp.nan_to_num(values)
    if family == "normal":
        return -seen.sum() / 2 * (xp.log(2 * np.pi * (seen * (y - mean) ** 2).sum() / seen.sum()) + 1)
    if family == "poisson":
        terms = y * xp.log(mean) - mean
    else:
        terms = special.gammaln(y + size) - special.gammaln(size) - size * xp.log1p(mean / size)
        terms -= y * xp.log1p(size / mean)
    return (seen * (terms - special.gammaln(y + 1))).sum()


def residuals(family: str, values: Any, mean: Any, size: Any, xp: Any = np, special: Any = special) -> Any:
    """Deviance residuals, whose least squares are the maximum of the likelihood."""
    seen, y = ~xp.isnan(values), xp.nan_to_num(values)
    if family == "normal":
        return (seen * (y - mean)).ravel()
    perfect = xp.maximum(y, 1e-100)
    excess = y - mean if family == "poisson" else (y + size) * xp.log1p((y - mean) / (mean + size))
    signed = (seen * xp.sign(y - mean) * xp.sqrt(2 * abs(y * xp.log(perfect / mean) - excess) + 1e-30)).ravel()
    if family == "poisson":
        return signed
    # The deviance leaves out a term that depends on the size; one more residual restores it.
    return xp.append(signed, xp.sqrt(-2 * loglik(family, values, perfect, size, xp, special)))
