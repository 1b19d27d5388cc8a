"""Choose the ensemble's head from what the outcome looks like."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcpm.heads import CPMHead, Head, SmoothCPMHead
from torchcpm.outcomes import TIE_TOLERANCE, Censored, as_bounds, as_tolerance, beyond_bounds, ends
from torchcpm.tabular.options import Options
from torchcpm.tabular.rows import Rows

# Whole numbers are counts if they start near zero and the median above it is at most this.
_TYPICAL_COUNT = 30
# The lowest value is an atom if it has this share, and this many times its neighbours' share.
_ATOM_SHARE, _ATOM_PROMINENCE = 0.01, 3
# Whole numbers with no zero are ratings if none is above this. An end with this share is a limit.
_TOP_RATING, _END_SHARE = 10, 0.05


def choose_head(
    rows: Rows, labels: list[Any] | None, options: Options, dtype: torch.dtype
) -> tuple[Head, str]:
    """The head, and the kind of outcome: ordinal, counts, atom or continuous."""
    shared: dict[str, Any] = {
        "weights": rows.weights,
        "conditioning": "full",
        "compute_dtype": dtype,
    }
    if labels is not None:
        if options.outcome != "auto" or options.support is not None:
            raise ValueError(
                "outcome and support are for numbers, and y is categories. Leave them out."
            )
        y = pd.Categorical.from_codes(ends(rows.y)[0].long().numpy(), labels, ordered=True)
        return CPMHead.from_outcomes(y, options.link, options.bounds, **shared), "ordinal"
    low, high = ends(rows.y)
    exact = low == high
    values, place = low[exact].unique(return_inverse=True)
    weights = torch.ones_like(low, dtype=torch.float64) if rows.weights is None else rows.weights
    shares = weights.new_zeros(len(values)).scatter_add_(0, place, weights[exact]) / weights.sum()
    floor, ceiling = as_bounds(options.support, name="support")
    lower = as_bounds(options.bounds)[0]
    kind = options.outcome
    if kind == "auto":
        uncensored = lower is None and len(values) > 1 and bool(low.min() == values[0])
        if (
            not isinstance(rows.y, Censored)
            and _are_counts(values, shares)
            and options.bounds is None
            and not any(limit is not None and limit % 1 for limit in (floor, ceiling))
        ):
            kind = "counts"
            floor, ceiling = _ends_of_scale(values, shares, floor, ceiling)
        elif uncensored and floor is None and _starts_with_atom(shares, int((place == 0).sum())):
            kind = "atom"
        else:
            kind = "atom" if uncensored and _reaches(values, floor) else "continuous"
    if kind == "atom" and floor is None:
        floor = float(high.min())
    head = SmoothCPMHead.from_outcomes(
        rows.y,
        options.link,
        options.bounds,
        knots=options.knots,
        support=(floor, ceiling),
        counts=kind == "counts",
        **shared,
    )
    return head, kind


def _reaches(values: Tensor, floor: float | None) -> bool:
    tolerance = as_tolerance(TIE_TOLERANCE, values)
    return bool(beyond_bounds(values[0], (floor, None), tolerance)[0])


def _are_counts(values: Tensor, shares: Tensor) -> bool:
    positive = values > 0
    if (values % 1 != 0).any() or values[0] < 0 or not positive.any():
        return False
    above = shares[positive].cumsum(0)
    median = values[positive][torch.searchsorted(above, above[-1] / 2)]
    return bool(median <= _TYPICAL_COUNT and values[0] <= 1 + median / 4)


def _ends_of_scale(
    values: Tensor, shares: Tensor, floor: float | None, ceiling: float | None
) -> tuple[float | None, float | None]:
    """Counts start at 0 and have no end, unless the data show a scale that starts at 1."""
    if values[0] < 1:
        return floor, ceiling
    ratings = bool(values[-1] <= _TOP_RATING)
    if floor is None and (ratings or (values[0] == 1 and shares[0] >= _END_SHARE)):
        floor = 1
    if ceiling is None and ratings and len(values) > 2 and shares[-1] >= _END_SHARE:
        ceiling = int(values[-1])
    return floor, ceiling


def _starts_with_atom(shares: Tensor, rows: int) -> bool:
    prominent = shares[0] >= _ATOM_PROMINENCE * shares[1:6].quantile(0.5)
    return bool(rows >= 5 and shares[0] >= _ATOM_SHARE and prominent)
