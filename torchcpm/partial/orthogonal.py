"""Solve the score equation in which x is replaced by its residual given z.

Its bias is the product of the errors in g(z) and in E(x | z), so neither matters alone.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcpm.inputs.messages import warn
from torchcpm.linear import ConvergenceWarning, Fit
from torchcpm.linear.parts.part import FixedPart

# The exact robust fit to some columns, with an offset.
Exact = Callable[[Tensor, Tensor], Fit]

_MOST_STEPS = 20
# In standard errors: the step of the numerical derivative, and the distance that counts as none.
_NUDGE, _SETTLED = 0.01, 1e-5


def solve_orthogonal(
    exact: Exact, X: Tensor, residual: Tensor, g: Tensor, beta: Tensor
) -> tuple[Tensor, Tensor]:
    """The beta at which, beside x beta + g, the residual has no effect; and its covariance."""

    def effect(beta: Tensor) -> Fit:
        return quietly(exact, residual, X @ beta + g)

    for _ in range(_MOST_STEPS):
        left = effect(beta)
        if not left.converged:
            break
        nudges = (_NUDGE * left.se).diag()
        moved = torch.stack([effect(beta + each).beta for each in nudges], 1)
        inverse = torch.linalg.inv_ex((left.beta[:, None] - moved) / nudges.diagonal()).inverse
        if not inverse.isfinite().all():
            break
        if (left.beta.abs() < _SETTLED * left.se).all():
            _warn_of_few_units(left, X)
            return beta, inverse @ left.cov @ inverse.T
        beta = beta + inverse @ left.beta
    warn(
        "No finite beta fits, so there are no standard errors. Look for a value of x that orders "
        "the outcomes perfectly, and merge or drop it.",
        ConvergenceWarning,
    )
    return beta, beta.new_full((len(beta), len(beta)), torch.nan)


def _warn_of_few_units(fit: Fit, X: Tensor) -> None:
    """The fit was of residuals, but its cautions are put in terms of x itself."""
    model = fit._model

    def describe(part: FixedPart, column: int, row: int) -> str:
        return f"{part.design.names[column]} = {float(X[model.sample.order[row], column]):.6g}"

    rows = model.fitted_rows._replace(
        describe=describe,
        rare_remedy="Merge rare categories, or tame outliers.",
        cluster_remedy="Compare with fit_formula, splines for z and jackknife=True.",
    )
    for caution in model.uncertainty.cautions(rows):
        warn(caution)


def quietly(function: Callable[..., Fit], *arguments: Any) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments)
