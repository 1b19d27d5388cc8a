"""The entry points of the linear model."""

import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.backend import require_float64
from torchcpm.inputs.arrays import (
    as_finite_vector,
    as_weights,
    require_length,
)
from torchcpm.io import columns as cols
from torchcpm.linear import saving
from torchcpm.linear.design import ColumnDesign, FormulaDesign
from torchcpm.linear.design.expressions import FUNCTIONS
from torchcpm.linear.design.parsing import columns_read, parse_formula
from torchcpm.linear.design.response import read_outcome, require_whole_intervals
from torchcpm.linear.fit_result import Fit
from torchcpm.linear.fitted.build import Options, Rows, cluster_codes, estimate
from torchcpm.links import Link
from torchcpm.outcomes import TIE_TOLERANCE, Censored, as_training_outcome, outcome_labels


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
) -> Fit:
    """Fit P(Y <= y | x) = G(A(y) - x beta - offset) by nonparametric maximum likelihood.

    Args:
        X: (n, p) tensor, array or DataFrame, with no intercept column; None for no predictors.
        y: (n,) numbers, ordered categories or :class:`~torchcpm.Censored`.
        link: logit, probit, cloglog, loglog, cauchit, or a :class:`~torchcpm.Link`.
        bounds: (L, U); Y <= L and Y >= U are censored. Either may be None.
        weights: (n,) frequency weights.
        offset: (n,) added to x beta.
        cluster: (n,) labels; makes all inference cluster-robust.
        solver: ``"newton"``, or ``"lbfgs"`` to train a CPMHead by autograd.
        device: Where to compute; by default, where the inputs are.
        robust: Use the sandwich covariance, with each row its own cluster.
        ridge: Subtract ridge / 2 times the sum of (beta[j] * sd(X[:, j]))^2.
        tie_tolerance: Floats within this relative distance are one level.
        progress: Show a progress bar.

    Example:
        >>> fit = torchcpm.fit([[1], [2], [3], [4], [5]], [0.2, 1.5, 0.9, 7.0, 3.1])
        >>> fit.converged, round(fit.beta.item(), 2)
        (True, 1.45)
    """
    options = Options(link, bounds, solver, robust, ridge, tie_tolerance, progress)
    target = _device(device, X, y)
    outcome = as_training_outcome(y).to(target)
    n = len(outcome)
    design, matrix = ColumnDesign.learn(X, n, target)
    require_length(n, "y", len(matrix))
    index = cols.shared_index(X=X, y=y, weights=weights, offset=offset, cluster=cluster)
    matrix, index, used = matrix.to(target), pd.RangeIndex(n) if index is None else index, None
    weights = None if weights is None else as_weights(weights, n, target)
    offset = None if offset is None else as_finite_vector(offset, "offset", n, target)
    if weights is not None and not weights.all():
        used = weights > 0
        matrix, outcome, weights = matrix[used], outcome[used], weights[used]
        offset, index = None if offset is None else offset[used], index[used.cpu().numpy()]
    clusters = None if cluster is None else cluster_codes(cluster, n, used, target)
    rows = Rows(matrix, outcome, weights, offset, clusters, index, outcome_labels(y))
    return Fit(estimate(design, rows, options))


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
) -> Fit:
    """Fit a formula such as ``"y ~ rcs(age, 4) * sex"`` to a DataFrame of n rows.

    Rows with a missing value in any column used are dropped, and counted in ``fit.n_dropped``.
    The other arguments are :func:`fit`'s; ``weights``, ``offset`` and ``cluster`` may also name
    columns. The outcome may be ``Censored(low, high)``, ``Censored.from_events(time, event)``,
    or a text column of results such as ``<0.5``. ``context`` maps names in the formula to
    functions of your own.

    Example:
        >>> fit = torchcpm.fit_formula("mercury ~ age + sex", torchcpm.load_nhanes())
        >>> fit.names
        ['age', 'sex[T.male]']
    """
    options = Options(link, bounds, solver, robust, ridge, tie_tolerance, progress)
    target, data, context = _device(device), cols.as_frame(data, "data"), dict(context or {})
    given = {"weights": weights, "offset": offset, "cluster": cluster}
    named = [value for value in given.values() if isinstance(value, str)]
    parsed = parse_formula(
        formula, [c for c in data.columns if isinstance(c, str) and c not in named]
    )
    functions = {**FUNCTIONS, **context}
    needed = columns_read([parsed.outcome, *parsed.factors], data.columns, functions)
    cols.require_columns(data, [*needed, *named], "data")
    require_whole_intervals(parsed.outcome, data)
    extras = {name: _extra_column(data, name, v) for name, v in given.items() if v is not None}
    missing = data[needed].isna().any(axis=1).to_numpy()
    for column in extras.values():
        missing = missing | column.isna().to_numpy()
    if len(data) and missing.all():
        emptiest = data[[*needed, *named]].isna().sum().idxmax()
        raise ValueError(
            f"data: all {len(data):,} rows have a missing value in a column that the fit uses. "
            f"Fill or leave out the emptiest, {emptiest!r}."
        )
    used = ~missing
    if weights is not None:
        extras["weights"] = cols.as_numbers(extras["weights"])
        used = used & (extras["weights"] != 0).to_numpy()
        as_weights(extras["weights"][~missing], int((~missing).sum()), target)
    table, n = data.loc[used, needed], int(used.sum())
    extras = {name: column[used] for name, column in extras.items()}

    y = read_outcome(parsed.outcome, table, functions)
    name = f"the outcome {parsed.outcome[0]!r}"
    labels, outcome = outcome_labels(y, name), as_training_outcome(y, name).to(target)
    require_length(len(outcome), name, n)
    counts = None if weights is None else extras["weights"].to_numpy()
    design, matrix = FormulaDesign.learn(parsed, table, counts, context)
    rows = Rows(
        matrix.to(target),
        outcome,
        None if counts is None else as_weights(counts, n, target),
        None
        if offset is None
        else as_finite_vector(cols.as_numbers(extras["offset"]), "offset", n, target),
        None if cluster is None else cluster_codes(extras["cluster"], n, None, target),
        table.index,
        labels,
        int(missing.sum()),
        offset if isinstance(offset, str) else None,
    )
    return Fit(estimate(design, rows, options))


def load(
    path: str | os.PathLike[str],
    device: torch.device | str = "cpu",
    *,
    trust_formula: bool = False,
    context: Mapping[str, Callable[..., Any]] | None = None,
    link: Link | None = None,
) -> Fit:
    """Open a fit written by :meth:`Fit.save`. Nothing in the file is unpickled or run.

    Args:
        trust_formula: Allow a stored formula that uses more than the known transforms.
            Predicting from it then runs its Python code.
        context: The functions of your own that such a formula calls.
        link: Your own Link, if the fit used one.

    Example:
        >>> fit.save(folder / "mercury.cpm")
        >>> torchcpm.load(folder / "mercury.cpm").loglik == fit.loglik
        True
    """
    return Fit(saving.read(path, _device(device), trust_formula, dict(context or {}), link))


def _device(device: torch.device | str | None, *inputs: Any) -> torch.device:
    if device is not None:
        try:
            chosen = torch.device(device)
            require_float64(chosen, "Pass device='cpu' or 'cuda'.")
            return torch.empty(0, device=chosen).device
        except (RuntimeError, AssertionError, ImportError) as error:
            cause = str(error).splitlines()[0]
            raise ValueError(f"device {device!r} is unavailable ({cause}). Use 'cpu'.") from None
    found = [each.device for each in inputs if isinstance(each, Tensor | Censored)]
    chosen = next((each for each in found if each.type != "cpu"), torch.device("cpu"))
    if chosen.type == "mps":
        warnings.warn("MPS has no float64, so the fit runs on the CPU.", stacklevel=3)
        return torch.device("cpu")
    return chosen


def _extra_column(data: pd.DataFrame, name: str, value: Any) -> pd.Series:
    if isinstance(value, str):
        return data[value]
    cols.shared_index(data=data, **{name: value})
    cells = value.detach().cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
    require_length(cells.size, name, len(data))
    return pd.Series(cells.reshape(-1), index=data.index, name=name)
