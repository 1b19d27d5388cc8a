"""The entry points of the linear model."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchcpm.backend import require_float64
from torchcpm.inputs.messages import warn
from torchcpm.linear.design.rows import row_arguments
from torchcpm.linear.design.sources import from_arrays, from_table
from torchcpm.linear.design.survey import Survey
from torchcpm.linear.estimation.across_processes import estimate_across
from torchcpm.linear.estimation.assembly import Options, estimate
from torchcpm.linear.estimation.cautions import warn_of_faults
from torchcpm.linear.result import Fit
from torchcpm.linear.solver.distributed.collectives import Collectives, local_device
from torchcpm.links import Link
from torchcpm.outcomes import TIE_TOLERANCE, Censored


def fit(
    X: Any,
    y: Any,
    link: str | Link = "logit",
    bounds: Any = None,
    weights: Any = None,
    offset: Any = None,
    cluster: Any = None,
    solver: str = "newton",
    device: torch.device | str | None = None,
    *,
    robust: bool = False,
    ridge: float = 0.0,
    tie_tolerance: float = TIE_TOLERANCE,
    progress: bool = False,
    scale: Any = None,
    nominal: Any = None,
    varying: Any = None,
    varying_df: int = 1,
    strata: Any = None,
    truncation: Any = None,
    max_levels: int | None = None,
    groups: Any = None,
    quadrature: int | None = None,
    jackknife: bool = False,
    distributed: bool = False,
    survey: Survey | None = None,
) -> Fit:
    """Fit P(Y <= y | x) = G(A(y) - x beta - offset) by nonparametric maximum likelihood.

    Args:
        X: (n, p) tensor, array or DataFrame, with no intercept column; None for no predictors.
        y: (n,) numbers, ordered categories or :class:`~torchcpm.Censored`.
        link: logit, probit, cloglog, loglog, cauchit, or a :class:`~torchcpm.Link`.
        bounds: (L, U); Y <= L and Y >= U are censored. Either may be None.
        weights: (n,) frequencies. With ``robust`` or ``cluster``, fractions are sampling weights.
        offset: (n,) added to x beta.
        cluster: (n,) labels; makes all inference cluster-robust.
        solver: ``"newton"``, or ``"lbfgs"`` to train a CPMHead by autograd.
        device: Where to compute; by default, where the inputs are.
        robust: Use the sandwich covariance, with each row its own cluster.
        ridge: Subtract ridge / 2 times the sum of (beta[j] * sd(X[:, j]))^2.
        tie_tolerance: Floats within this relative distance are one level.
        progress: Show a progress bar.
        scale: (n, m) predictors u of the spread: the argument of G is divided by exp(u gamma).
        nominal: (n, q) predictors, not in X, with a coefficient at every cutpoint.
        varying: The names or positions of the columns of X whose effects change along the outcome.
        varying_df: The degree of that change, a polynomial in the outcome's marginal CDF.
        strata: (n,) labels; each has its own A. A survey's strata go in ``survey``.
        truncation: (low, high): a row was seen only because low < Y <= high. Each is a number,
            (n,) values, or None.
        max_levels: Bin the outcome by quantile into at most this many levels.
        groups: (n,) labels; each gets a normal random intercept.
        quadrature: Nodes for each random effect; 1 is Laplace. None raises them until they suffice.
        jackknife: With few clusters: refit without each for the covariance, and use t intervals.
        distributed: Fit all the processes' rows, where each passes its own. All get the same fit.
        survey: A :class:`~torchcpm.Survey`, whose design then gives the weights and all errors.

    Example:
        >>> fit = torchcpm.fit([[1], [2], [3], [4], [5]], [0.2, 1.5, 0.9, 7.0, 3.1])
        >>> fit.converged, round(fit.beta.item(), 2)
        (True, 1.45)
    """
    options = Options(
        link=link,
        bounds=bounds,
        solver=solver,
        robust=robust,
        ridge=ridge,
        tie_tolerance=tie_tolerance,
        progress=progress,
        varying=varying,
        varying_df=varying_df,
        max_levels=max_levels,
        quadrature=quadrature,
        jackknife=jackknife,
    )
    by_row = {"weights": weights, "offset": offset, "cluster": cluster, "strata": strata}
    by_row |= {"groups": groups, "truncation": truncation}
    predictors = _given(nominal=nominal, scale=scale)
    if distributed:
        places = [each.device for each in (X, y) if isinstance(each, Tensor | Censored)]
        processes = Collectives(next((each for each in places if each.type != "cpu"), None))
        device = processes.agreed(lambda: choose_device(device and local_device(device), X, y))
        given = _given(**by_row, survey=survey) | predictors
        return Fit(estimate_across(processes, X, y, given, options, device))
    source = from_arrays(
        {"X": X, **predictors}, y, row_arguments(by_row), choose_device(device, X, y), survey
    )
    model = estimate(source, options)
    warn_of_faults(model)
    return Fit(model)


def fit_formula(
    formula: str,
    data: Any,
    link: str | Link = "logit",
    bounds: Any = None,
    weights: Any = None,
    offset: Any = None,
    cluster: Any = None,
    solver: str = "newton",
    device: torch.device | str | None = None,
    *,
    robust: bool = False,
    ridge: float = 0.0,
    tie_tolerance: float = TIE_TOLERANCE,
    progress: bool = False,
    context: Mapping[str, Any] | None = None,
    scale: Any = None,
    nominal: Any = None,
    varying: Any = None,
    varying_df: int = 1,
    strata: Any = None,
    truncation: Any = None,
    max_levels: int | None = None,
    quadrature: int | None = None,
    jackknife: bool = False,
    survey: Survey | None = None,
) -> Fit:
    """Fit a formula such as ``"y ~ rcs(age, 4) * sex"`` to a DataFrame of n rows.

    Random effects are written as in lme4: ``(1 | id)``, ``(1 + visit | id)`` or ``(1 | a/b)``.
    Rows with a missing value in any column used are dropped, and counted in ``fit.n_dropped``.
    The other arguments are :func:`fit`'s; those with a value for each row may also name
    columns, and ``scale``, ``nominal`` and ``varying`` are terms such as ``"sex + age"``. The
    outcome may be ``Censored(low, high)``, ``Censored.from_events(time, event)``,
    or a text column of results such as ``<0.5``. ``context`` maps names in the formula to
    functions of your own.

    Example:
        >>> fit = torchcpm.fit_formula("mercury ~ age + sex", torchcpm.load_nhanes())
        >>> fit.names
        ['age', 'sex[T.male]']
    """
    options = Options(
        link=link,
        bounds=bounds,
        solver=solver,
        robust=robust,
        ridge=ridge,
        tie_tolerance=tie_tolerance,
        progress=progress,
        varying=varying,
        varying_df=varying_df,
        max_levels=max_levels,
        quadrature=quadrature,
        jackknife=jackknife,
    )
    by_row = {"weights": weights, "offset": offset, "cluster": cluster, "strata": strata}
    given = row_arguments(by_row | {"truncation": truncation})
    terms = _given(nominal=nominal, scale=scale)
    source = from_table(
        formula, terms, data, given, dict(context or {}), choose_device(device), robust, survey
    )
    model = estimate(source, options)
    warn_of_faults(model)
    return Fit(model)


def choose_device(device: torch.device | str | None, *inputs: Any) -> torch.device:
    if device is not None:
        try:
            chosen = torch.device(device)
            require_float64(chosen, "Pass device='cpu' or 'cuda'.")
            if chosen.type == "meta":
                raise RuntimeError("it holds no numbers")
            return torch.empty(0, device=chosen).device
        except (RuntimeError, AssertionError, ImportError) as error:
            cause = str(error).splitlines()[0]
            raise ValueError(f"device {device!r} is unavailable ({cause}). Use 'cpu'.") from None
    found = [each.device for each in inputs if isinstance(each, Tensor | Censored)]
    chosen = next((each for each in found if each.type != "cpu"), torch.device("cpu"))
    if chosen.type == "mps":
        warn("MPS has no float64, so the fit runs on the CPU.")
        return torch.device("cpu")
    return chosen


def _given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}
