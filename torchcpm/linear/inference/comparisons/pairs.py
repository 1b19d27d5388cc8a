"""Every pair of a predictor's values, with intervals and p-values that allow for all the others."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from torchcpm.linear import intervals
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.inference import typical_values
from torchcpm.linear.inference.comparisons import contrasts

# A p-value that fewer draws exceed is too rough, and Sidak's bound is close there.
_FEWEST_DRAWS = 100


def pairwise(
    model: Model,
    predictor: str,
    values: Sequence[Any] | None,
    held: Mapping[str, Any],
    quantity: contrasts.Quantity,
    level: float,
    ratio: bool,
    seed: int | None,
) -> pd.DataFrame:
    """Without a ``seed``, each interval and p-value stands alone."""
    choices = typical_values.observed_range(model, predictor, 2) if values is None else values
    if not isinstance(choices, list) and values is None:
        raise ValueError(f"{predictor!r} is a number. Give the values to compare, as values=.")
    rows = typical_values.typical_rows(model, {**held, predictor: choices})
    if len(rows) < 2 or rows[predictor].duplicated().any():
        raise ValueError(
            "values needs two or more different values, and held one for each other predictor."
        )
    first, second = (list(each) for each in zip(*combinations(range(len(rows)), 2), strict=True))
    start, to = (rows.iloc[each].reset_index(drop=True) for each in (first, second))
    offset = None if model.sample.offset_column else model.held_offset
    sides = contrasts.Sides.read(model, to, start, (offset, offset), {})
    table = contrasts.contrast(model, sides, quantity, level, ratio, seed)
    pair = table.pop("row").to_numpy()
    table.insert(0, "from", start[predictor].to_numpy()[pair])
    table.insert(1, "to", to[predictor].to_numpy()[pair])
    if seed is not None:
        table["p"] = _adjusted(model, sides, quantity, ratio, seed, table["p"].to_numpy())
    others = {name: rows[name].iloc[0] for name in rows if name != predictor}
    return table.assign(held=typical_values.described(others))


def _adjusted(
    model: Model,
    sides: contrasts.Sides,
    quantity: contrasts.Quantity,
    ratio: bool,
    seed: int,
    p: np.ndarray,
) -> np.ndarray:
    """The chance that the largest of the errors exceeds each contrast."""
    bound = intervals.sidak(p, len(p))
    if quantity.of == "quantile" or not model.converged:
        return bound
    largest = contrasts.largest_errors(model, sides, quantity, ratio, seed).sort().values.cpu()
    size = -ndtri(p / 2) if model.df == np.inf else -stdtrit(model.df, p / 2)
    exceeding = len(largest) - np.searchsorted(largest.numpy(), size)
    simulated = np.maximum(exceeding, _FEWEST_DRAWS) / len(largest)
    return np.asarray(np.clip(simulated, p, bound))
