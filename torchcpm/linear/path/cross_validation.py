"""Score each lambda on rows that its fit has not seen.

The score is minus the log probability of a row's cells, which is proper under any independent
censoring. A fold's own A gives no mass to a value that the fold lacks. So it is read at a few
knots, and joined up over all the data's levels in the shape of their marginal distribution.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks
from torchcpm.distributions.latent import capped_log_cell
from torchcpm.inputs.messages import warn
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.estimation.cautions import ConvergenceWarning
from torchcpm.linear.path.columns import Predictors, StandardColumns
from torchcpm.linear.path.descent import Descent
from torchcpm.linear.path.proximal import NoProgressError
from torchcpm.linear.solver.problem import Problem
from torchcpm.links import Link
from torchcpm.outcomes import Censored
from torchcpm.outcomes.tabulation import tabulate

# A fold's fit gives only a score, whose own error is far larger than what this leaves.
_TOLERANCE = 1e-5
_FEWEST_KNOTS = 10
# Under interval censoring a fold's A may be flat between two knots, where a held-out row lies.
_LEAST_SLOPE = 0.1


class Folds(NamedTuple):
    """For each sorted row (n,), the numbers of its ``fold`` and of its independent ``unit``."""

    fold: Tensor
    unit: Tensor

    @classmethod
    def draw(cls, units: Tensor, count: int, seed: int) -> "Folds":
        """Deal whole units to the folds, so that each fold spans the range of the outcome."""
        on_host = units.cpu()
        sizes = torch.bincount(on_host)
        if len(sizes) < count:
            kind = "rows" if len(sizes) == len(units) else "clusters"
            raise ValueError(
                f"folds is {count}, but there are only {len(sizes)} {kind}. Use fewer, or None."
            )
        places = torch.arange(len(units), dtype=torch.float64, device="cpu")
        ranks = places.new_zeros(len(sizes)).index_add_(0, on_host, places) / sizes
        # Units of a like size and outcome share a round, in which each fold gets one.
        order = ranks.argsort(stable=True)
        order = order[sizes[order].argsort(stable=True, descending=True)]
        generator = torch.Generator().manual_seed(seed)
        rounds = torch.rand(-(-len(sizes) // count), count, generator=generator, device="cpu")
        fold = torch.empty_like(sizes).scatter_(0, order, rounds.argsort(1).flatten()[: len(sizes)])
        return cls(fold[on_host].to(units.device), units)


class Scores(NamedTuple):
    """The mean held-out loss (L,), and its standard error. NaN where a fold did not converge."""

    mean: Tensor
    se: Tensor

    @property
    def best(self) -> int:
        return int(self.mean.nan_to_num(torch.inf).argmin())

    @property
    def within_one_se(self) -> int:
        """The first lambda, and so the sparsest fit, that the best beats by at most its error."""
        return int((self.mean <= (self.mean + self.se)[self.best]).nonzero()[0, 0])

    def notes(self, lambdas: list[float]) -> list[str]:
        scored = int(self.mean.isfinite().sum())
        if scored < len(lambdas):
            message = (
                f"A fold's fit did not converge at lambda {lambdas[scored]:.3g}, so there are no "
                "scores from there on."
            )
            warn(message, ConvergenceWarning)
            return [message]
        if 0 < self.best == scored - 1:
            return ["The best score is at the last lambda, so a smaller one might do better."]
        return []


def cross_validate(
    problem: Problem,
    predictors: Predictors,
    rows: Tensor,
    lambdas: list[float],
    folds: Folds,
    tick: Callable[[], Any],
) -> Scores:
    """Row i of ``problem`` is row ``rows[i]`` of X."""
    cdf = problem.marginal_cdf()
    marginal = Cutpoints.from_probabilities(problem.link, cdf)
    weights = problem.row_weights
    unit_weights = weights.new_zeros(int(folds.unit.max()) + 1).index_add_(0, folds.unit, weights)
    # Rows differ in the loss that any model must have, a censored one's being less. That is the
    # same at every lambda, so it is kept out of the error.
    base = _losses(problem.link, marginal, problem.first, problem.last, 0.0)
    excess = weights.new_zeros(len(lambdas), len(unit_weights))
    for number in range(int(folds.fold.max()) + 1):
        held = (folds.fold == number).nonzero()[:, 0]
        fitted = (folds.fold != number).nonzero()[:, 0]
        if problem.first[fitted].max() <= problem.last[fitted].min():
            raise ValueError(
                f"folds: without fold {number + 1}, every row has the same outcome, so nothing can "
                "be fitted. Pass other folds, or None."
            )
        own, order, edges = _fold_problem(problem, fitted)
        columns = StandardColumns(predictors, rows[fitted[order]], own.weights)
        joiner = _Joiner(marginal, cdf, edges)
        beta, heights = _fold_path(own, columns, lambdas, joiner.knots, tick)
        etas = _predictions(predictors.X, rows[held], beta)
        etas = etas if problem.offset is None else etas + problem.offset[held]
        first, last = problem.first[held], problem.last[held]
        for i, (eta, at_knots) in enumerate(zip(etas, heights, strict=True)):
            losses = _losses(problem.link, joiner.cutpoints(at_knots), first, last, eta)
            excess[i].index_add_(0, folds.unit[held], (losses - base[held]) * weights[held])
        excess[len(beta) :] = torch.nan
    if excess[0].isnan().any():
        raise ValueError("A fold's fit did not converge. Pass larger lambdas, or folds=None.")
    total, units = problem.total_weight, len(unit_weights)
    mean = excess.sum(1) / total
    spread = excess.addr_(mean, unit_weights, alpha=-1).norm(dim=1)
    return Scores(
        mean + (base * weights).sum() / total, spread * math.sqrt(units / (units - 1)) / total
    )


class _Joiner:
    """From a fold's A at some of its cutpoints, the ``knots``, to A at all the data's.

    The fold's cutpoints are numbers ``edges`` among all, whose marginal CDF is ``cdf``.
    """

    def __init__(self, marginal: Cutpoints, cdf: Tensor, edges: Tensor) -> None:
        count = max(_FEWEST_KNOTS, math.isqrt(len(cdf)))
        self.knots = torch.arange(len(edges), device=edges.device)
        if len(edges) > count:
            self.knots = _evenly_spread(cdf[edges], count)
        self._marginal, self._edges = marginal, edges[self.knots]
        self._spans = marginal.values[self._edges].diff().clamp_(min=1e-12)
        gaps = torch.arange(len(marginal.gaps), device=edges.device)
        # Beyond the outer knots, the nearest slope goes on.
        self._piece = torch.searchsorted(self._edges[1:-1].contiguous(), gaps, right=True)

    def cutpoints(self, heights: Tensor) -> Cutpoints:
        gaps, middle = self._marginal.gaps, len(heights) // 2
        if len(heights) > 1:
            gaps = gaps * (heights.diff() / self._spans).clamp_(min=_LEAST_SLOPE)[self._piece]
        values = pad(gaps.cumsum(0), (1, 0))
        return Cutpoints(values + (heights[middle] - values[self._edges[middle]]), gaps)


def _evenly_spread(cdf: Tensor, count: int) -> Tensor:
    """The places of about ``count`` cutpoints, with like masses between them.

    A level with many ties counts for one share only, or the knots within it would merge.
    """
    masses = pad(pad(cdf, (1, 0)), (0, 1), value=1).diff().clamp_(min=1e-12)
    steps = torch.arange(count, dtype=torch.float64, device=cdf.device)
    largest = masses.topk(count).values
    share = ((masses.sum() - largest.cumsum(0) + largest) / (count - steps)).min()
    # The small shift keeps rounding from deciding a tie.
    places = torch.searchsorted(masses.minimum(share).cumsum(0), (steps + 0.5 - 1e-8) * share)
    return places.clamp_(max=len(cdf) - 1).unique()


def _fold_problem(problem: Problem, fitted: Tensor) -> tuple[Problem, Tensor, Tensor]:
    """These rows on their own levels; their new order; and each cutpoint's number among all."""
    first, last = problem.first[fitted].double(), problem.last[fitted].double()
    cells = Censored.unchecked(first.where(first == last, first - 1), last)
    table = tabulate(cells, (None, None), 0.0)
    own = problem.take(fitted[table.order])
    own = replace(
        own,
        first=table.first,
        last=table.last,
        cells=len(table.levels),
        weights=None if own.weights is None else own.weights / own.weights.mean(),
    )
    return own, table.order, table.levels.values[:-1].long()


def _fold_path(
    problem: Problem,
    columns: StandardColumns,
    lambdas: list[float],
    knots: Tensor,
    tick: Callable[[], Any],
) -> tuple[Tensor, Tensor]:
    """Beta and A at the knots, for as many of the lambdas as converge."""
    beta = problem.Z.new_empty(len(lambdas), len(columns.centre))
    heights = problem.Z.new_empty(len(lambdas), len(knots))
    done = 0
    with contextlib.suppress(NoProgressError):
        descent = Descent(problem, columns, _TOLERANCE)
        if not descent.has_start:
            warn(
                "penalty_factors: in a fold, the unpenalised columns separate the outcomes, which "
                "may swamp the scores. Give a rare category a small positive factor.",
                ConvergenceWarning,
            )
        for strength in lambdas:
            found = descent.to(strength)
            beta[done], heights[done] = found.beta, found.cutpoints.values[knots]
            done += 1
            tick()
    return beta[:done], heights[:done]


def _predictions(X: Tensor, rows: Tensor, beta: Tensor) -> Tensor:
    """(L, rows), from the columns that ever entered."""
    used = beta.any(0).nonzero()[:, 0]
    blocks = bounded_blocks(len(rows), len(used), X.device)
    return torch.cat([beta[:, used] @ X[rows[each, None], used].double().T for each in blocks], 1)


def _losses(
    link: Link, cutpoints: Cutpoints, first: Tensor, last: Tensor, eta: Tensor | float
) -> Tensor:
    low, high, gap = cutpoints.cells(first, last)
    return -capped_log_cell(link, low - eta, high - eta, gap)
