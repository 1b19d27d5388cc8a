"""Pictures of single rows: their probabilities, and their residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from torchcpm.inputs.arrays import require_length
from torchcpm.inputs.messages import listed
from torchcpm.io.columns import as_labels, holds_numbers
from torchcpm.linear import Fit
from torchcpm.plots.drawing import AnyFit, axes, plain

_MOST_LEVELS = 20
_MOST_CATEGORIES = 50
_MOST_POINTS = 5000
_BINS = 20


def probabilities(
    fit: AnyFit, new: Any, labels: Sequence[Any] | None = None, ax: Axes | None = None, **more: Any
) -> Axes:
    """A stacked bar of each level's probability for each row. ``more`` goes to the prediction.

    Example:
        >>> from torchcpm import plots
        >>> graded = torchcpm.fit_formula("mercury ~ age + sex", data, max_levels=3)
        >>> len(plots.probabilities(graded, new, ["30 years", "60 years"]).patches)
        6
    """
    table = fit.probabilities(new, None, **more)
    levels = table["y"].drop_duplicates()
    if len(levels) > _MOST_LEVELS:
        raise ValueError(f"{len(levels):,} levels are too many to stack. Use plots.cdf.")
    if fit._model.baselines.column is not None and fit.labels is None:
        levels = levels.sort_values()
    # Rows may share a label, so a new one starts wherever the levels start again.
    rank = table["y"].map({level: i for i, level in enumerate(levels)})
    number = ((rank.diff() < 0) | (table["row"] != table["row"].shift())).cumsum()
    shares = table["estimate"].groupby([number, rank]).sum().unstack(fill_value=0)
    names = (
        [f"row {row}" for row in table["row"].groupby(number).first()] if labels is None else labels
    )
    require_length(len(names), "labels", len(shares))
    ax, starts = axes(ax), shares.cumsum(axis=1) - shares
    colours = colormaps["viridis"](np.linspace(0, 1, len(levels)))
    bars = [
        ax.barh(range(len(shares)), shares[i], left=starts[i], color=colours[i]) for i in shares
    ]
    ax.set_yticks(range(len(shares)), map(plain, names))
    ax.set(xlim=(0, 1), ylim=(len(shares) - 0.5, -0.5), xlabel="Probability")
    ax.legend(bars, map(plain, levels), loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def residuals(fit: Fit, against: Any = None, ax: Axes | None = None) -> Axes:
    """Probability-scale residuals, with their mean and two errors in each twentieth of the rows.

    Against categories, each has its own mean. A trend shows a missing term. The errors treat the
    rows as independent.

    Args:
        against: A predictor's or a column's name, or a Series of any variable, labelled as the
            data were. By default, the linear predictor.

    Example:
        >>> from torchcpm import plots
        >>> plots.residuals(fit, data["age"]).get_xlabel()
        'age'
    """
    x, model = _against(fit, against), fit._model
    categories = None
    if not holds_numbers(x):
        if x.nunique() > _MOST_CATEGORIES:
            raise ValueError(f"against has {x.nunique():,} categories, which are too many to draw.")
        codes, categories = pd.factorize(
            x if isinstance(x.dtype, pd.CategoricalDtype) else as_labels(x), sort=True
        )
        x = pd.Series(codes, name=x.name).where(codes >= 0)
    weights = model.sample.unsorted(model.problem.row_weights).cpu().numpy()
    columns = {
        "x": x.to_numpy(float, na_value=np.nan),
        "r": fit.residuals().to_numpy(),
        "w": weights,
    }
    rows = pd.DataFrame(columns).dropna()
    few = categories is not None or rows["x"].nunique() <= _BINS
    bins = (
        rows["x"] if few else (rows["x"].rank() * min(_BINS, len(rows) / 10) / (len(rows) + 1)) // 1
    )
    share = rows["w"] / rows["w"].groupby(bins).transform("sum")
    means = rows[["x", "r"]].mul(share, axis=0).groupby(bins).sum()
    errors = np.sqrt((share**2).groupby(bins).sum() * np.average(rows["r"] ** 2, weights=rows["w"]))
    ax, shown = axes(ax), rows.sample(min(len(rows), _MOST_POINTS), random_state=0)
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(shown)) * (categories is not None)
    ax.plot(shown["x"] + jitter, shown["r"], ".", markersize=3, color="0.6", alpha=0.5)
    ax.errorbar(
        means["x"], means["r"], 2 * errors, fmt="o-" if categories is None else "o", markersize=4
    )
    if categories is not None:
        ax.set_xticks(range(len(categories)), map(plain, categories), rotation=30, ha="right")
    ax.axhline(0, color="0.3", linestyle="--", linewidth=1)
    ax.set(xlabel=plain(x.name or "x"), ylabel="Probability-scale residual")
    return ax


def _against(fit: Fit, against: Any) -> pd.Series:
    if against is None:
        return fit.linear_predictor().rename("Linear predictor")
    if isinstance(against, str):
        table = fit._model.sample.table
        if against not in fit.names and table is not None and against in table:
            return _against(fit, table[against])
        if against not in fit.names:
            raise ValueError(f"against: use one of {listed(fit.names)}, or pass data[{against!r}].")
        return fit.design_matrix()[against]
    index = fit._model.sample.index
    if not isinstance(against, pd.Series):
        raise ValueError("against must be a name or a Series, such as data['age'].")
    if against.index.equals(index):
        return against
    if not (against.index.is_unique and index.isin(against.index).all()):
        raise ValueError(
            "against is not labelled as the fitted rows were. Take it from their table."
        )
    return against.loc[index]
