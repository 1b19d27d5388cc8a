"""From checked rows to a fitted model."""

import numbers
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import require_length
from torchcpm.inputs.messages import counted, listed
from torchcpm.linear.design import Design
from torchcpm.linear.design.whitening import find_scaling, require_room, sorted_predictors
from torchcpm.linear.fitted.model import Model, Sample
from torchcpm.linear.solver.maximise import SOLVERS, solve
from torchcpm.linear.solver.newton import Report
from torchcpm.linear.solver.problem import Problem
from torchcpm.linear.solver.separation import separates
from torchcpm.links import Link, get_link
from torchcpm.outcomes import Outcome, as_bounds, as_tolerance
from torchcpm.outcomes.tabulation import tabulate

FEW_CLUSTERS = 15


class ConvergenceWarning(UserWarning):
    """A fit did not reach a finite maximum, so it has ``converged == False`` and no errors.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("default", torchcpm.ConvergenceWarning)
    """


@dataclass(frozen=True)
class Rows:
    """The rows to fit, on one device, none of them with zero weight."""

    X: Tensor
    y: Outcome
    weights: Tensor | None
    offset: Tensor | None
    clusters: Tensor | None
    index: pd.Index
    labels: list[Any] | None
    dropped: int = 0
    offset_column: str | None = None


@dataclass(frozen=True)
class Options:
    link: str | Link
    bounds: Any
    solver: str
    robust: bool
    ridge: float
    tie_tolerance: float
    progress: bool

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise ValueError(f"solver is {self.solver!r}. Use {' or '.join(map(repr, SOLVERS))}.")
        if not (isinstance(self.ridge, numbers.Real) and 0 <= self.ridge < np.inf):
            raise ValueError(f"ridge is {self.ridge!r}. Use a finite number, 0 or more.")


def estimate(design: Design, rows: Rows, options: Options) -> Model:
    link, (n, p) = get_link(options.link), rows.X.shape
    bounds = as_bounds(options.bounds, rows.labels)
    require_room(n, p, rows.X.device, "X", "Use fewer columns, or train a CPMHead by minibatch.")
    table = tabulate(rows.y, bounds, as_tolerance(options.tie_tolerance))
    scaling = find_scaling(rows.X, rows.weights, rows.offset, design.names, options.ridge > 0)
    order, standardised = table.order, scaling.whiten * scaling.spread
    problem = Problem(
        link,
        sorted_predictors(rows.X, order, scaling),
        table.first,
        table.last,
        len(table.levels),
        None if rows.weights is None else rows.weights[order],
        None if rows.offset is None else rows.offset[order] - scaling.offset_centre,
        options.ridge * standardised @ standardised.T if options.ridge else None,
    )
    with _progress_bar(options.progress) as report:
        solution = solve(problem, options.solver, report)
    levels, starts = table.levels, table.starts
    if solution.kept is not None and starts is not None:
        levels, starts = levels.subset(solution.kept), starts[solution.kept]
    clusters = None if rows.clusters is None else rows.clusters[order]
    sample = Sample(
        order, rows.index, table.censoring, clusters, rows.dropped, rows.labels, rows.offset_column
    )
    robust = bool(options.robust) or clusters is not None
    model = Model(
        design,
        sample,
        scaling,
        problem,
        solution,
        levels,
        starts,
        options.solver,
        robust,
        float(options.ridge),
    )
    _warn_of_faults(model)
    return model


def cluster_codes(cluster: Any, rows: int, used: Tensor | None, device: torch.device) -> Tensor:
    """Number the clusters of the rows used, from zero."""
    if isinstance(cluster, Tensor):
        labels = cluster.detach().to(device).reshape(-1)
        missing = int(labels.isnan().sum())
    else:
        cells = np.asarray(cluster, dtype=object if isinstance(cluster, list) else None)
        codes = pd.factorize(cells.reshape(-1))[0]
        labels, missing = torch.from_numpy(codes).to(device), int((codes < 0).sum())
    require_length(len(labels), "cluster", rows)
    if missing:
        raise ValueError(f"cluster has {counted(missing, 'missing value')}. Label or drop them.")
    distinct, numbered = (labels if used is None else labels[used]).unique(return_inverse=True)
    if len(distinct) < 2:
        raise ValueError("cluster has only 1 cluster, which gives no variance. Leave it out.")
    return numbered


def _warn_of_faults(model: Model) -> None:
    if not model.solution.converged:
        warnings.warn(_why_not_converged(model), ConvergenceWarning, stacklevel=4)
    count, p = model.cluster_count, len(model.gamma)
    if count is not None and (count < FEW_CLUSTERS or count <= p):
        warnings.warn(
            f"cluster: {count} clusters are too few for {counted(p, 'coefficient')}. Robust "
            "standard errors will be too small, and tests too liberal.",
            stacklevel=4,
        )


def _why_not_converged(model: Model) -> str:
    culprits = _separating_columns(model)
    if culprits:
        return (
            f"Separation: {listed(culprits)} orders the outcomes perfectly for some or all rows, "
            "so the likelihood has no finite maximum and there are no standard errors. Drop or "
            "merge the predictor, or pass ridge=1."
        )
    other = "solver='newton', " if model.solver == "lbfgs" else ""
    return (
        f"The fit did not converge in {counted(model.solution.iterations, 'iteration')}, so there "
        f"are no standard errors. Try {other}another link or ridge=1, and look for outliers in X."
    )


def _separating_columns(model: Model) -> list[str]:
    if model.ridge or not len(model.gamma):
        return []
    directions = model.scaling.column_directions()
    alone = separates(model.candidates, torch.cat([directions, -directions])).view(2, -1).any(0)
    if not alone.any() and model.solution.escape is not None:
        size = (model.solution.escape @ model.scaling.whiten * model.scaling.spread).abs()
        alone = size > 1e-3 * size.max()
    return [model.design.names[i] for i in alone.nonzero()[:, 0].tolist()]


@contextmanager
def _progress_bar(shown: bool) -> Iterator[Report | None]:
    if not shown:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="Fitting", unit=" steps") as bar:

        def report(objective: float) -> None:
            bar.set_postfix_str(f"log-likelihood {objective:,.3f}", refresh=False)
            bar.update()

        yield report
