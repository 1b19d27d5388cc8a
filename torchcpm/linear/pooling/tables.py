"""Pool any table of estimates and limits, from the same table of each imputation.

Each side's variance is recovered from its limit. For a symmetric interval that is just the
estimate's variance; an asymmetric one, such as that of a difference of quantiles, stays so.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr, stdtr, stdtrit
from torch import Tensor

from torchcpm.linear.intervals import critical_value, sidak
from torchcpm.linear.pooling.rubin import Pooled, Scale

_RESULTS = ["estimate", "se", "z", "p", "lower", "upper", "censored"]
_SIDES = {"lower": -1, "upper": 1}


def pooled_table(
    tables: Sequence[pd.DataFrame],
    scale: Scale,
    level: float | None,
    dfs: Sequence[float],
    simultaneous: Sequence[pd.DataFrame] | None = None,
) -> pd.DataFrame:
    """``dfs`` are the fits' own. ``simultaneous`` has the same tables with such intervals."""
    require_same_lines(tables)
    table, estimates = tables[0].copy(), _stacked(tables, "estimate")
    # A level that one imputation lacks has a probability of 0 there, which has no log odds.
    is_on_scale = scale.forward(estimates).isfinite().all(0)
    on_scale, plain = (
        _pooled_columns(tables, each, level, dfs, simultaneous)
        for each in (scale, Scale.plain(*scale.ends))
    )
    for name, values in on_scale.items():
        table[name] = values.where(is_on_scale, plain[name]).numpy()
    if "censored" in table:
        table["censored"] = np.any([each["censored"] for each in tables], 0)
    return table


def _pooled_columns(
    tables: Sequence[pd.DataFrame],
    scale: Scale,
    level: float | None,
    dfs: Sequence[float],
    simultaneous: Sequence[pd.DataFrame] | None,
) -> dict[str, Tensor]:
    values = scale.forward(_stacked(tables, "estimate"))
    centre, se = values.mean(0), torch.zeros_like(values)
    columns = {"estimate": scale.inverse(centre)}
    if level is None:
        return columns
    if "se" in tables[0]:
        se = _stacked(tables, "se") / scale.slope(values)
        variance = Pooled.of(values, se.square(), min(dfs)).variance
        columns["se"] = variance.sqrt() * scale.slope(centre)

    def margins(source: Sequence[pd.DataFrame], end: str) -> Tensor:
        return (scale.forward(_stacked(source, end)) - values).abs()

    critical, sides = values.new_tensor([[critical_value(level, df)] for df in dfs]), {}
    for end, sign in _SIDES.items():
        # A limit that was cut off at an end of the range understates the error.
        errors = (margins(tables, end) / critical).maximum(se.nan_to_num(0))
        sides[end] = Pooled.of(values, errors.square(), min(dfs))
        tail: np.ndarray | float = (1 - level) / 2
        if simultaneous is not None:
            widening = (margins(simultaneous, end) / margins(tables, end)).nanmean(0)
            tail = _tail_beyond(critical.max() * widening.nan_to_num(1, 1).clamp(min=1), min(dfs))
        columns[end] = scale.inverse(centre + sign * sides[end].margin(tail)).clamp(*scale.ends)
    if "p" in tables[0]:
        columns["p"] = sides["lower"].p.where(centre > 0, sides["upper"].p)
        columns["p"] = columns["p"].maximum(_p_from_own(tables, values, dfs))
    return columns


def _p_from_own(tables: Sequence[pd.DataFrame], values: Tensor, dfs: Sequence[float]) -> Tensor:
    """With the errors that the fits' own p-values imply.

    Limits that a bin has widened are no normal's, so a p-value from them can be too small.
    """
    tails = _stacked(tables, "p").clamp(1e-300, 1 - 1e-12).numpy() / 2
    z = torch.from_numpy(stdtrit(np.minimum(dfs, 1e10)[:, None], tails))
    return Pooled.of(values, (values / z).square(), min(dfs)).p.nan_to_num(0)


def _tail_beyond(critical: Tensor, df: float) -> np.ndarray:
    below = -critical.numpy()
    return np.asarray(ndtr(below) if df == math.inf else stdtr(df, below))


def _stacked(tables: Sequence[pd.DataFrame], column: str) -> Tensor:
    return torch.tensor(np.stack([each[column].to_numpy(float) for each in tables]))


def line_keys(table: pd.DataFrame) -> list[str]:
    """The columns that say what each line is of."""
    return [name for name in table if name not in _RESULTS]


def require_same_lines(tables: Sequence[pd.DataFrame]) -> None:
    first, *others = (each[line_keys(each)] for each in tables)
    for number, keys in enumerate(others, 1):
        if not keys.astype(object).equals(first.astype(object)):
            raise ValueError(
                f"fits[{number}] gives this table other lines than fits[0] does, so they cannot be "
                "pooled. Ask at values, and for groups, that every imputation has."
            )


def adjusted_p(
    p: pd.Series, alone: Sequence[pd.DataFrame], together: Sequence[pd.DataFrame]
) -> np.ndarray:
    """For as many independent tests as the fits' own adjustments amount to."""
    logs = [(-_stacked(each, "p").clamp(1e-300, 1 - 1e-12)).log1p() for each in (together, alone)]
    tests = (logs[0] / logs[1]).mean(0).clamp(1, len(p))
    return sidak(p.to_numpy(), tests.numpy())
