"""Scores for an outcome with a few ordered levels."""

from typing import Any

import torch
from torch import Tensor

from torchcpm.inputs.arrays import as_tensor
from torchcpm.inputs.precision import aligned, as_stored
from torchcpm.metrics.rows import Rows

_MOST_CLASSES = 4096


def ranked_probability_score(probs: Any, y: Any, levels: Any = None, weights: Any = None) -> Tensor:
    """The mean, over rows and the K - 1 cuts, of (P(Y <= level) - [y <= level])^2.

    It runs from 0, which is perfect, to 1.

    Args:
        probs: (..., K), as ``dist.probs`` gives them.
        y: (...) outcomes, each one of ``levels``.
        levels: (K,), the value of each column; by default 0 to K - 1, the categories' positions.

    Example:
        >>> torchcpm.metrics.ranked_probability_score([[0.5, 0.5, 0.0]], [1], [1, 2, 3]).item()
        0.125
    """
    rows, probs = Rows.read(y, weights, probs), as_tensor(probs, "probs")
    count = probs.shape[-1] if probs.ndim else 0
    probs = rows.values(probs, "probs", count).double()
    if count < 2 or (probs < 0).any() or ((probs.sum(1) - 1).abs() > 1e-2).any():
        raise ValueError("probs must hold two or more probabilities a row, which sum to 1.")
    levels = rows.grid(torch.arange(count) if levels is None else levels, "levels")
    if len(levels) != count:
        raise ValueError(f"levels has {len(levels)} values and probs {count} columns. Match them.")
    return rows.mean(squared_cdf_error(probs, _positions(rows.exact("rank"), levels, "y")))


def mean_absolute_error(
    predicted: Any, y: Any, weights: Any = None, *, macro: bool = False
) -> Tensor:
    """The mean of ``abs(predicted - y)``, which the median ``dist.icdf(0.5)`` minimises.

    With ``macro``, each class that occurs in y counts equally, however rare it is.

    Example:
        >>> torchcpm.metrics.mean_absolute_error([1, 1, 1, 1], [1, 1, 1, 3], macro=True).item()
        1.0
    """
    rows = Rows.read(y, weights, predicted)
    y = rows.exact("absolute error")
    errors = torch.sub(*aligned(rows.values(predicted, "predicted"), y)).abs().double()
    if not macro:
        return rows.mean(errors)
    classes, place = y.unique(return_inverse=True)
    totals = errors.new_zeros(len(classes)).index_add(0, place, rows.weights)
    return (errors * rows.weights / totals[place]).sum() / len(classes)


def quadratic_kappa(predicted: Any, y: Any, levels: Any = None, weights: Any = None) -> Tensor:
    """Cohen's kappa with quadratic weights: 1 is perfect agreement, and 0 is chance.

    Distances are between positions among ``levels``, by default the values that occur.

    Example:
        >>> torchcpm.metrics.quadratic_kappa([1, 2, 3], [3, 2, 1]).round().item()
        -1.0
    """
    rows = Rows.read(y, weights, predicted)
    y, predicted = aligned(
        *map(as_stored, (rows.exact("kappa"), rows.values(predicted, "predicted")))
    )
    levels = torch.cat([y, predicted]).unique() if levels is None else rows.grid(levels, "levels")
    if not 2 <= len(levels) <= _MOST_CLASSES:
        raise ValueError(
            f"kappa needs 2 to {_MOST_CLASSES:,} classes, and has {len(levels):,}. Predict a "
            "class, such as dist.icdf(0.5), and pass every class as levels."
        )
    true, guess = _positions(y, levels, "y"), _positions(predicted, levels, "predicted")
    return kappa_of(confusion(true, guess, rows.weights, len(levels)))


def squared_cdf_error(probs: Tensor, position: Tensor) -> Tensor:
    """Each row's ranked probability score."""
    cuts = torch.arange(probs.shape[-1] - 1, device=probs.device)
    return (probs.cumsum(-1)[..., :-1] - (position[..., None] <= cuts).long()).square().mean(-1)


def confusion(true: Tensor, guess: Tensor, weights: Tensor, count: int) -> Tensor:
    """The total weight (count, count) of each pair of positions."""
    pairs = (true * count + guess).flatten()
    return weights.new_zeros(count * count).index_add(0, pairs, weights.flatten()).view(count, -1)


def kappa_of(table: Tensor) -> Tensor:
    from torchmetrics.classification import MulticlassCohenKappa

    metric = MulticlassCohenKappa(len(table), weights="quadratic", sync_on_compute=False)
    # Its update takes no weights, so it gets no rows and then the finished table.
    nothing = torch.zeros(0, dtype=torch.int64, device="cpu")
    metric.cpu().update(nothing, nothing)
    metric.merge_state({"confmat": table.cpu() / table.sum().cpu()})
    return torch.as_tensor(metric.compute()).to(table)


def _positions(values: Tensor, levels: Tensor, name: str) -> Tensor:
    values, levels = aligned(as_stored(values), as_stored(levels))
    if (levels.diff() <= 0).any():
        raise ValueError("levels must increase. Pass them in the outcome's order.")
    position = torch.searchsorted(levels, values.contiguous()).clamp(max=len(levels) - 1)
    if len(strays := values[levels[position] != values]):
        raise ValueError(
            f"{name} has the value {strays[0].item()}, which is not among the levels from "
            f"{levels[0].item()} to {levels[-1].item()}. Pass levels=, such as head.levels."
        )
    return position
