"""A predictor's typical value, and the range over which its effect is reported."""

from typing import Any

import numpy as np
import pandas as pd

from torchcpm.io.columns import holds_numbers


def summarise(column: pd.Series, weights: np.ndarray | None) -> list[Any]:
    """The mode of categories; or a number's median, extremes, quartiles, and whether binary."""
    if not holds_numbers(column):
        counts = pd.Series(1.0 if weights is None else weights, index=column.index)
        totals = counts.groupby(column, observed=True).sum()
        return [totals.index.tolist()[totals.argmax()]]
    # Large integers may be labels inside C(), which a float would round.
    huge = column.dtype.kind in "iu" and int(column.abs().max()) > 2**53
    values = column.to_numpy(None if huge else float)
    if weights is None:
        values, through = np.sort(values), None
    else:
        order = values.argsort()
        values, through = values[order], weights[order].cumsum()
    total = len(values) if through is None else through[-1]

    def at(places: np.ndarray) -> np.ndarray:
        """The values of the copies at these places, from zero."""
        return values[
            places.astype(int) if through is None else np.searchsorted(through, places, "right")
        ]

    # The lower median is a value that occurs, which C(x) needs.
    median = values[(total - 1) // 2 if through is None else np.searchsorted(through, total / 2)]
    least, greatest, shares = values[0], values[-1], np.array([0.25, 0.75])
    is_flag = values[min(len(values) - 1, np.searchsorted(values, least, "right"))] == greatest
    if is_flag:
        spread = values[[0, -1]]
    elif through is not None and weights is not None and (weights % 1).any():
        # Fractions are not copies, and their scale must not matter.
        spread = values[np.searchsorted(through, total * shares)]
    else:
        # R's default quantiles of the copies.
        places = (total - 1) * shares
        low, high = at(np.floor(places)), at(np.ceil(places))
        spread = low + places % 1 * (high - low)
    return [median.item(), *map(float, (least, greatest, *spread)), bool(is_flag)]
