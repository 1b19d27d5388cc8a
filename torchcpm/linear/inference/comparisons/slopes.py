"""Average slopes: how fast a population's average moves as a predictor rises for everyone."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.messages import listed
from torchcpm.io import columns as cols
from torchcpm.linear import intervals
from torchcpm.linear.design import FormulaDesign
from torchcpm.linear.gradient import Gradient
from torchcpm.linear.inference.comparisons.averages import Expectation, expectations
from torchcpm.linear.inference.comparisons.contrasts import Quantity, Sides, shift_between
from torchcpm.linear.inference.comparisons.population import Population
from torchcpm.linear.inference.estimates import Estimate, long_table
from torchcpm.linear.inference.new_rows import NewRows

# The central difference tries these shares of the predictor's standard deviation, in turn.
_STEPS = [10.0**-power for power in range(4, 12)]
# The rows' slopes have settled when the next step moves them by less than this share.
_SETTLED = 1e-3
# A smaller change in an average is noise.
_ROUNDING = 1e-12
_TRIALS = 1000


def average_slope(
    population: Population, predictor: str, quantity: Quantity, level: float, by: Any
) -> pd.DataFrame:
    model = population.model
    critical = intervals.critical_value(level, model.df)
    if quantity.of == "quantile":
        raise ValueError(
            "A quantile moves in steps, so it has no slope. Use 'mean' or 'exceedance', or "
            "average_contrast() between two values."
        )
    x = _values(population, predictor)
    _require_no_steps(population, predictor)
    spread = float(x.std() if np.ptp(x) else np.abs(x).max()) or 1.0

    @cache
    def moved(step: float) -> tuple[NewRows, NewRows]:
        # A transform may be undefined beyond the extremes, so the rows at those move inwards.
        centre = x.clip(x.min() + 2 * step, x.max() - 2 * step) if np.ptp(x) else x
        up, down = (population.with_values(predictor, centre + each) for each in (step, -step))
        return up.rows(None, "data"), down.rows(None, "data")

    def answer(own: Population) -> pd.DataFrame:
        def change_over(step: float) -> tuple[dict[str, Any], Expectation]:
            return _change(own, *moved(step), quantity)

        step, keys, (change, by_row) = _settled(change_over, spread, own.shares, predictor)
        if (change.greatest > change.least).any():
            raise ValueError(
                "The outcome is binned, so this slope is not known. Take that of 'exceedance' at "
                "one of the levels, or use a fit without bins."
            )
        slope = Estimate.exact(change.value / (2 * step), change.gradient)
        variance = own.covariance(change.gradient, by_row).diagonal() / (2 * step) ** 2
        columns = slope.interval(variance, critical)
        columns |= {} if change.censored is None else {"censored": change.censored}
        return long_table(None, keys, columns | {"p": slope.p_value(variance, model.df)})

    return population.by_group(by, answer)


def _values(population: Population, predictor: str) -> np.ndarray:
    model = population.model
    numeric = [name for name, categories in model.parts.variables.items() if categories is None]
    if predictor not in numeric:
        raise ValueError(
            f"{predictor!r} is not one of the numeric predictors, {listed(numeric, 20)}. For "
            "categories, use average_contrast()."
        )
    cols.require_columns(population.table, [predictor], "data")
    cols.require_complete(population.table[[predictor]], "data")
    return cols.as_numbers(population.table[predictor]).to_numpy()


def _require_no_steps(population: Population, predictor: str) -> None:
    """A column such as I(x > 10) follows the predictor, but not over a small change in it."""
    model = population.model
    if predictor in model.baselines.variables:
        raise _jumps(predictor)
    table = population.table.sample(_TRIALS, replace=True, random_state=0)
    for design in model.parts.designs:
        if not (isinstance(design, FormulaDesign) and predictor in design.variables):
            continue
        least, greatest = model.held_values[predictor][1:3]
        grid = np.random.default_rng(0).uniform(least, greatest, len(table))
        trials = [grid, grid + _STEPS[0] * (greatest - grid), least, greatest]
        tables = [table.assign(**{predictor: values}) for values in trials]
        known = np.all([design.estimable(each) for each in tables], 0)
        own, *others = (design.matrix(each[known], "data") for each in tables)
        nearby, *afar = ((each != own).sum(0) for each in others)
        # A spline's column is flat over much of the range, but not nearly all of it.
        if (500 * nearby < torch.maximum(*afar)).any():
            raise _jumps(predictor)


def _change(
    population: Population, up: NewRows, down: NewRows, quantity: Quantity
) -> tuple[dict[str, Any], Expectation]:
    if quantity.of != "linear":
        keys, (a, b) = expectations([population.mixture(up), population.mixture(down)], quantity)
        return keys, a.minus(b)
    shifts = shift_between(Sides(up.take(population.members), down.take(population.members)))
    shares = population.shares[None]
    gradient = Gradient.in_gamma(shares @ shifts.gradient.expanded().by_gamma)
    return {}, Expectation(Estimate.exact(shares @ shifts.value, gradient), shifts.value[None])


def _settled(
    change_over: Callable[[float], tuple[dict[str, Any], Expectation]],
    spread: float,
    shares: Tensor,
    predictor: str,
) -> tuple[float, dict[str, Any], Expectation]:
    """The first step that gives the same slopes as the one before, with the change over it.

    No one step suits every model: log(x + 1) bends on a scale of 1, however wide x is.
    """
    before = None
    for step in (share * spread for share in _STEPS):
        keys, change = change_over(step)
        slopes = change.by_row / step
        if before is not None:
            movement = (slopes - before).abs() @ shares
            allowed = _SETTLED * (slopes.abs() @ shares) + _ROUNDING / step
            if not (movement > allowed).any():
                return step, keys, change
        before = slopes
    raise _jumps(predictor)


def _jumps(predictor: str) -> ValueError:
    return ValueError(
        f"The model jumps, or is infinitely steep, at some values of {predictor!r}, so no slope "
        "describes its effect. Use average_contrast() between two values."
    )
