"""An outcome's distribution with no predictors: the product-limit and Turnbull estimates.

Row i lies in the cells from ``first[i]`` to ``last[i]``. Leading dimensions are separate outcomes.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

_SELF_CONSISTENCY_STEPS = 50


def totals(cell: Tensor, values: Tensor, cells: int) -> Tensor:
    """The sum of the values in each cell. Those in the cell after the last are left out."""
    table = values.new_zeros(*values.shape[:-1], cells + 1)
    return table.scatter_add_(-1, cell, values)[..., :cells]


def hazards(first: Tensor, exact: Tensor, entry: Tensor, weights: Tensor, cells: int) -> Tensor:
    """Each cell's events over its rows at risk, where the others are censored on the right."""
    # A censored row was last at risk in the cell before its first.
    leaving = totals(first + exact, weights, cells + 1) - totals(entry, weights, cells + 1)
    at_risk = leaving[1:].flip(0).cumsum(0).flip(0)
    return totals(first, weights * exact, cells) / at_risk


def rows_per_mass(masses: Tensor, first: Tensor, last: Tensor, weights: Tensor) -> Tensor:
    """The sum over the rows that cover each cell of weight / P(the row's cells).

    Times the masses, it is each cell's expected count: one of Turnbull's self-consistency steps.
    """
    cdf, cells = pad(masses.cumsum(-1), (1, 0)), masses.shape[-1]
    share = weights / (cdf.gather(-1, last + 1) - cdf.gather(-1, first))
    return (totals(first, share, cells) - totals(last + 1, share, cells)).cumsum(-1)


def marginal_masses(first: Tensor, last: Tensor, weights: Tensor | None, cells: int) -> Tensor:
    """The probability of each cell; every cell gets some.

    Exact for plain values, and for censoring on one side. Otherwise it is near the maximum.
    """
    if weights is None:
        weights = torch.ones_like(first, dtype=torch.float64)
    if first is last or first.equal(last):
        return totals(first, weights, cells).div_(weights.sum())
    exact = first == last
    each_has_one = bool(totals(first, weights * exact, cells).all())
    if each_has_one and (exact | (last == cells - 1)).all():
        hazard = hazards(first, exact, torch.zeros_like(first), weights, cells)
        return hazard * pad((1 - hazard[:-1]).cumprod(0), (1, 0), value=1)
    if each_has_one and (exact | (first == 0)).all():
        return marginal_masses(cells - 1 - last, cells - 1 - first, weights, cells).flip(0)
    masses = weights.new_full((cells,), 1 / cells)
    for _ in range(_SELF_CONSISTENCY_STEPS):
        masses = masses * rows_per_mass(masses, first, last, weights)
        masses = (masses / masses.sum()).clamp(min=1e-3 / cells**2)
    return masses / masses.sum()
