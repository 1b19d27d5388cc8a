"""The range over which a number's effect is reported."""

import numpy as np


def quartiles(ascending: np.ndarray, weights: np.ndarray) -> list[float]:
    """R's default quantiles of the copies; or the extremes, if there are just two values."""
    if np.isin(ascending, ascending[[0, -1]]).all():
        return [float(ascending[0]), float(ascending[-1])]
    through = weights.cumsum()
    if (weights % 1).any():
        # Fractions are not copies, and their scale must not matter.
        return ascending[np.searchsorted(through, through[-1] * np.array([0.25, 0.75]))].tolist()
    places = (through[-1] - 1) * np.array([0.25, 0.75])
    low, high = (
        ascending[np.searchsorted(through, each, "right")]
        for each in (np.floor(places), np.ceil(places))
    )
    return (low + places % 1 * (high - low)).tolist()
