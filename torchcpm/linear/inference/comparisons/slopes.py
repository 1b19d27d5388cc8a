"""Average slopes: how fast a population's average moves as a predictor rises for everyone."""

from typing import Any

import pandas as pd
from torch import Tensor

from torchcpm.inputs.messages import listed
from torchcpm.io import columns as cols
from torchcpm.linear import intervals
from torchcpm.linear.gradient import Gradient
from torchcpm.linear.inference.comparisons.averages import Expectation, expectations
from torchcpm.linear.inference.comparisons.contrasts import Quantity, Sides, shift_between
from torchcpm.linear.inference.comparisons.population import Population
from torchcpm.linear.inference.estimates import Estimate, long_table
from torchcpm.linear.inference.new_rows import NewRows

# Of the central difference, in standard deviations of the predictor.
_STEP = 1e-4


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
    step = _STEP * _spread(population, predictor)
    up, down, far_up, far_down = (
        population.moved(predictor, steps * step).rows(None, "data") for steps in (1, -1, 2, -2)
    )

    def answer(own: Population) -> pd.DataFrame:
        keys, (change, by_row) = _change(own, up, down, quantity)
        _require_smooth(by_row, _change(own, far_up, far_down, quantity)[1].by_row, predictor)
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


def _spread(population: Population, predictor: str) -> float:
    model = population.model
    numeric = [name for name, categories in model.parts.variables.items() if categories is None]
    if predictor not in numeric:
        raise ValueError(
            f"{predictor!r} is not one of the numeric predictors, {listed(numeric, 20)}. For "
            "categories, use average_contrast()."
        )
    cols.require_columns(population.table, [predictor], "data")
    values = cols.as_numbers(population.table[predictor])
    return float(values.std(ddof=0)) or float(values.abs().max()) or 1.0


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


def _require_smooth(near: Tensor, far: Tensor, predictor: str) -> None:
    """Over twice the step, a row's change is twice as large.

    A kink makes it miss that by at most half of the largest change, and a jump by all of it.
    """
    if ((far - 2 * near).abs().amax(1) > 0.6 * far.abs().amax(1) + 1e-9).any():
        raise ValueError(
            f"The model jumps at some rows' values of {predictor!r}, so it has no slope there. "
            "Use average_contrast() between two values."
        )
