"""Choose the lambdas, and trace the path on all the rows."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcpm.inputs.arrays import as_tensor
from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.linear.estimation.cautions import ConvergenceWarning
from torchcpm.linear.path.columns import Predictors, StandardColumns
from torchcpm.linear.path.descent import Descent, unpenalised_fit
from torchcpm.linear.path.proximal import NoProgressError
from torchcpm.linear.solver.problem import Problem

# A default path ends before its fit explains this share of the deviance, or before a lasso has
# this many coefficients for each distinct row.
_SATURATED = 0.99
_CROWDED = 0.9
_WIDE_RATIO, _TALL_RATIO = 1e-2, 1e-4


class Grid(NamedTuple):
    """The user's own ``values``, falling; or else a ``size``, down to ``ratio`` of the first."""

    values: list[float] | None
    size: int
    ratio: float | None

    @classmethod
    def read(cls, lambdas: Any, ratio: Any) -> "Grid":
        if ratio is not None and not (isinstance(ratio, numbers.Real) and 0 < float(ratio) < 1):
            raise ValueError(f"min_ratio is {ratio!r}. Use a number between 0 and 1, or None.")
        if isinstance(lambdas, numbers.Integral) and not isinstance(lambdas, bool):
            if lambdas < 1:
                raise ValueError(f"lambdas is {lambdas}. Use a count from 1, or a list of values.")
            return cls(None, int(lambdas), None if ratio is None else float(ratio))
        if ratio is not None:
            raise ValueError("min_ratio is for a count of lambdas. With their values, drop it.")
        values = as_tensor(lambdas, "lambdas").detach().cpu().double()
        if values.ndim > 1 or not values.numel() or not (values.isfinite() & (values >= 0)).all():
            raise ValueError("lambdas must be a count, or a list of finite values of 0 or more.")
        falling = values.reshape(-1).unique().flip(0).tolist()
        return cls(falling, len(falling), None)

    def below(self, greatest: float, is_wide: bool) -> list[float]:
        if self.values is not None:
            return self.values
        ratio = self.ratio or (_WIDE_RATIO if is_wide else _TALL_RATIO)
        return (greatest * np.geomspace(1, ratio, self.size)).tolist() if greatest else [0.0]


class Trace(NamedTuple):
    """The estimates at L lambdas.

    Attributes:
        middles, gaps: (L,) and (L, K - 2); the cutpoints, as for ``Cutpoints.from_gaps``.
        explained: (L,) the share of the deviance, beyond what the unpenalised columns explain.
        spread: (p,) the columns' standard deviations.
        greatest: The least lambda at which the penalised coefficients are zero; inf for a ridge.
    """

    lambdas: Tensor
    beta: Tensor
    middles: Tensor
    gaps: Tensor
    explained: Tensor
    spread: Tensor
    greatest: float


def trace(
    problem: Problem,
    predictors: Predictors,
    rows: Tensor,
    grid: Grid,
    distinct_rows: int,
    tick: Callable[[], Any],
) -> tuple[Trace, list[str]]:
    """The path for ``problem``, whose rows are ``rows`` of X; and notes on where it ended."""
    columns = StandardColumns(predictors, rows, problem.weights)
    try:
        descent = Descent(problem, columns)
    except NoProgressError:
        raise ValueError(
            "The fit did not converge even without the penalised columns. Check the offset, or "
            "use another link."
        ) from None
    _require_maxima(problem, columns, descent, grid, predictors.names)
    lambdas = grid.below(descent.greatest, int(columns.usable.sum()) >= distinct_rows)
    null, notes = descent.estimate().mean_loglik, []
    if grid.values is None and not descent.greatest:
        notes.append("No penalised column varies with the outcome, so the path is one fit.")
    beta = problem.Z.new_empty(len(lambdas), len(predictors.names))
    middles, explained = problem.Z.new_empty(2, len(lambdas))
    gaps = problem.Z.new_empty(len(lambdas), problem.cells - 2)
    done, most = 0, _CROWDED * distinct_rows if predictors.l1_ratio == 1 else torch.inf
    for strength in lambdas:
        try:
            found = descent.to(strength)
        except NoProgressError:
            notes.append(_report_failure(strength, done, len(lambdas)))
            break
        share = 1 - found.mean_loglik / null
        stops = grid.values is None and done
        if stops and (sign := _sign_of_separation(descent, share, most)):
            notes.append(
                f"The path stops after {done} of {len(lambdas)} lambdas, before the fit separates: "
                f"at the next, {strength:.3g}, it would {sign}. To go on, pass lambdas as values."
            )
            break
        beta[done], explained[done] = found.beta, share
        middles[done], gaps[done] = found.cutpoints.middle, found.cutpoints.gaps
        done += 1
        tick()
    path = Trace(
        lambdas=beta.new_tensor(lambdas[:done]),
        # Adding zero turns -0.0 into 0.0.
        beta=beta[:done].add_(0.0),
        middles=middles[:done],
        gaps=gaps[:done],
        explained=explained[:done],
        spread=columns.spread,
        greatest=descent.greatest if predictors.l1_ratio else torch.inf,
    )
    return path, notes


def _sign_of_separation(descent: Descent, explained: float, most: float) -> str | None:
    if explained > _SATURATED:
        return f"explain over {_SATURATED:.0%} of the deviance"
    if (count := descent.count_selected()) > most:
        return f"select {counted(count, 'term')}, nearly one for each row"
    return None


def _require_maxima(
    problem: Problem, columns: StandardColumns, descent: Descent, grid: Grid, names: list[str]
) -> None:
    if not descent.has_start:
        free = [names[i] for i in columns.unpenalised.nonzero()[:, 0].tolist()]
        raise ValueError(
            f"penalty_factors: the unpenalised columns {listed(free)} separate the outcomes, so no "
            "lambda gives a finite fit. Give them a small positive factor."
        )
    if grid.values is not None and grid.values[-1] == 0:
        every = columns.usable.nonzero()[:, 0]
        too_wide = len(every) >= 2 * len(problem)
        if too_wide or not unpenalised_fit(problem, columns.take(every))[0].converged:
            raise ValueError(
                "lambdas: with no penalty these columns separate the outcomes, so the fit is "
                "infinite. Leave out 0."
            )


def _report_failure(strength: float, done: int, count: int) -> str:
    cause = f"The fit did not converge at lambda {strength:.3g}"
    if not done:
        raise ValueError(f"{cause}. Use larger lambdas, a smaller l1_ratio or another link.")
    message = f"{cause}, so the path stops after {done} of {count} lambdas."
    warn(message, ConvergenceWarning)
    return message
