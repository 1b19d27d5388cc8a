"""``fit_path``."""

import numbers
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchcpm.backend import bounded_blocks, sketch
from torchcpm.inputs.arrays import as_cells
from torchcpm.inputs.messages import listed
from torchcpm.linear.api import choose_device
from torchcpm.linear.design.rows import row_arguments
from torchcpm.linear.estimation.row_cells import sort_rows
from torchcpm.linear.path.cross_validation import Folds, cross_validate
from torchcpm.linear.path.inputs import Study, read_arrays, read_formula, read_penalty
from torchcpm.linear.path.model import PathModel
from torchcpm.linear.path.result import PathFit
from torchcpm.linear.path.tracing import Grid, trace
from torchcpm.linear.solver.problem import Problem
from torchcpm.links import Link, get_link
from torchcpm.outcomes import TIE_TOLERANCE, as_bounds

_OF_FIT = (
    "solver robust ridge scale nominal varying varying_df strata truncation max_levels groups "
    "quadrature jackknife distributed survey"
)
_INSTEAD = {
    "ridge": "For a ridge, pass l1_ratio=0.",
    "survey": "Pass its weights as weights=, and its PSUs as cluster=.",
    "groups": "For columns that enter as a group, pass together=; for rows, cluster=.",
}


def fit_path(
    X: Any,
    y: Any = None,
    link: str | Link = "logit",
    bounds: Any = None,
    l1_ratio: float = 1.0,
    lambdas: Any = 100,
    folds: Any = 5,
    *,
    data: Any = None,
    weights: Any = None,
    offset: Any = None,
    cluster: Any = None,
    penalty_factors: Any = None,
    together: Any = True,
    min_ratio: float | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    tie_tolerance: float = TIE_TOLERANCE,
    progress: bool = False,
    context: Mapping[str, Any] | None = None,
    **refused: Any,
) -> PathFit:
    """Fit the lasso or elastic net at falling lambdas, and choose one by cross-validation.

    It minimises -loglik / n + lambda * sum(r * abs(b) + (1 - r) * b**2 / 2), where r is
    ``l1_ratio`` and b is each coefficient times its column's standard deviation. A is not
    penalised. There may be more columns than rows.

    Args:
        X: (n, p) tensor, array or DataFrame; or a formula such as ``"y ~ ."``, with ``data``.
        y, link, bounds, offset, device, tie_tolerance, context: As for :func:`fit` and
            :func:`fit_formula`.
        l1_ratio: From 0 for a ridge to 1 for the lasso.
        lambdas: Their values; or a count, to start from the least at which beta is zero and stop
            early if the fit is about to separate.
        folds: A count, (n,) labels, or None to skip cross-validation.
        weights: (n,); only their ratios matter.
        cluster: (n,) labels; a cluster's rows share a fold.
        penalty_factors: (p,) multiples of lambda, or a mapping from some terms' names to them. 0
            leaves a column unpenalised, and inf leaves it out.
        together: Whether the columns of a formula's term enter as one; or (p,) labels of groups.
        min_ratio: The last lambda over the first; by default 0.01 if p >= n, and else 0.0001.
        seed: For the folds. The global random state is left alone.
        progress: Show a progress bar.

    Example:
        >>> X = torch.randn(60, 200)
        >>> y = (3 * X[:, 7] + torch.randn(60)).exp()
        >>> path = torchcpm.fit_path(X, y, lambdas=5, min_ratio=0.3)
        >>> path.coefficients().abs().idxmax()
        'x8'
    """
    _refuse(refused)
    grid, link = Grid.read(lambdas, min_ratio), get_link(link)
    count = _count_of(folds, cluster, seed)
    labelled = folds is not None and count is None
    by_row = {"weights": weights, "offset": offset, "cluster": folds if labelled else cluster}
    with _naming_folds() if labelled else nullcontext():
        study = _read(X, y, data, row_arguments(by_row), context, choose_device(device, X, y))
    predictors, rows = read_penalty(study, l1_ratio, penalty_factors, together), study.rows
    problem, baselines, order, _ = sort_rows(
        rows, link, as_bounds(bounds, rows.labels), tie_tolerance
    )
    if problem.weights is not None:
        problem = replace(problem, weights=problem.weights / problem.weights.mean())
    distinct, split = _count_distinct(problem, study.X, order), None
    every = torch.arange(len(order), device=order.device)
    labels = every if rows.clusters is None else rows.clusters[order]
    if folds is not None:
        split = Folds(labels, every) if count is None else Folds.draw(labels, count, int(seed))
    fits = 1 if split is None else 2 + int(split.fold.max())
    with (
        tqdm(total=fits * grid.size, desc="Path", unit=" fits", disable=not progress) as bar,
        torch.inference_mode(),
    ):
        path, notes = trace(problem, predictors, order, grid, distinct, bar.update)
        bar.total, scores = fits * len(path.lambdas), None
        if split is not None:
            values = path.lambdas.tolist()
            scores = cross_validate(problem, predictors, order, values, split, bar.update)
            notes += scores.notes(values)
    model = PathModel(
        link=link,
        design=study.design,
        baselines=baselines,
        trace=path,
        scores=scores,
        l1_ratio=predictors.l1_ratio,
        rows=len(problem),
        dropped=rows.dropped,
        notes=notes,
    )
    return PathFit(model.to(order.device))


def _refuse(arguments: Mapping[str, Any]) -> None:
    if unknown := [name for name in arguments if name not in _OF_FIT.split()]:
        raise TypeError(f"fit_path() takes no argument {listed(unknown)}.")
    for name in arguments:
        instead = _INSTEAD.get(name, "Leave it out, or use fit() on fewer columns.")
        raise ValueError(f"fit_path does not work with {name}=. {instead}")


def _count_of(folds: Any, cluster: Any, seed: Any) -> int | None:
    """How many folds to draw; None if they are labelled or not wanted."""
    if not isinstance(seed, numbers.Integral):
        raise ValueError(f"seed is {seed!r}. Use a whole number.")
    if folds is None:
        return None
    is_column = isinstance(folds, str)
    if not is_column and as_cells(folds).ndim == 0:
        if not isinstance(folds, numbers.Integral) or folds < 2:
            raise ValueError(f"folds is {folds!r}. Use 2 or more, a label for each row, or None.")
        return int(folds)
    if cluster is not None:
        raise ValueError("folds has labels, so cluster= would be ignored. Pass one of the two.")
    return None


@contextmanager
def _naming_folds() -> Iterator[None]:
    """The labels of folds are read as those of clusters are."""
    try:
        yield
    except ValueError as error:
        if not str(error).startswith("cluster "):
            raise
        raise ValueError(
            "folds must give every row a label, and have two or more. Or pass their count."
        ) from None


def _read(
    X: Any,
    y: Any,
    data: Any,
    given: Mapping[str, Any],
    context: Mapping[str, Any] | None,
    device: torch.device,
) -> Study:
    if not isinstance(X, str):
        if y is None or data is not None or context is not None:
            raise ValueError("Pass a matrix X and its outcomes y, or else a formula and data=.")
        return read_arrays(X, y, given, device)
    if isinstance(y, str) and "~" not in X:
        X, y = f"`{y}` ~ {X}", None
    if (y is None) == (data is None):
        raise ValueError("A formula takes one table, as in fit_path('y ~ .', data=table).")
    return read_formula(X, y if data is None else data, given, dict(context or {}), device)


def _count_distinct(problem: Problem, X: Tensor, order: Tensor) -> int:
    """Copies of a row count once, as they would if a weight stood for them."""
    sketches = torch.cat(
        [sketch(X[block]) for block in bounded_blocks(len(X), X.shape[1], X.device)]
    )
    kinds = sketches[order].unique(return_inverse=True)[1]
    return len((kinds * problem.cells + problem.first).unique())
