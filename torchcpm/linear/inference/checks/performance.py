"""How well a fit, or a refit to resampled rows, predicts some rows."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.inputs.messages import warn
from torchcpm.linear.baselines import Baselines
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.inference.checks.nesting import constrained, no_effects
from torchcpm.linear.parts.part import Parts
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.solver.problem import Problem
from torchcpm.metrics import brier_score
from torchcpm.metrics.ranking import discordant_pairs
from torchcpm.outcomes import Censored
from torchcpm.outcomes.nonparametric import marginal_masses, totals

# Each index, with the least and the greatest value that it can take.
INDICES = {
    "concordance": (0, 1),
    "Somers' D": (-1, 1),
    "R2": (-math.inf, 1),
    "Brier score": (0, 1),
    "calibration slope": (-math.inf, math.inf),
}


@dataclass(frozen=True)
class ScoredRows:
    """Rows with their outcomes and the predictors of a model's parts.

    Attributes:
        full_problem, problem: With every cell, and with those of ``baselines``.
        parts: The model's, for these cells.
        strata: For each of the rows' strata, its number in the model.
        units: Each row's cluster or random group, if rows were sampled in those.
    """

    full_problem: Problem
    problem: Problem
    parts: Parts
    baselines: Baselines
    strata: list[int]
    units: Tensor | None

    def null(self, rows: Problem) -> Problem:
        return constrained(self.parts, rows, no_effects(self.parts))

    def recalibrated(self, rows: Problem, gamma: Tensor) -> Problem:
        """With each part's effect at ``gamma`` as its only predictor, the location's first."""
        problem = rows.without_parts()
        for part in self.parts:
            problem = part.recalibrated(problem, part.predictors_in(rows), gamma)
        return problem


class Scorer:
    """Scores any estimates on some rows under any weights. Outcomes count by rank alone."""

    def __init__(self, model: Model, rows: ScoredRows, at: Any) -> None:
        self.model, self.rows, self.problem = model, rows, rows.problem
        segments = self.problem.segments
        self._owner = segments.owner[self.problem.first]
        levels, rank = rows.baselines.levels.values.unique(return_inverse=True)
        # An open top cell lies above an event at its own value.
        is_open = segments.tops.new_tensor([each.open_above for each in rows.baselines.strata])
        self.rank = 2 * rank + (segments.tops & is_open[segments.owner])
        if at is None:
            at = model.baselines.shown(levels[self._middle() // 2, None]).tolist()[0]
        self.at = at
        y = model.baselines.read(at)[0]
        count = int(replace(rows.baselines.levels, values=levels).count_up_to(y[:1]).sum())
        self.threshold = 2 * (count - 1)
        own = [model.baselines[number] for number in rows.strata]
        hidden = any(
            (each.levels.beyond_censoring(y) | each.locate(y).in_bin).any() for each in own
        )
        if len(y) != 1 or hidden or not 0 < count < len(levels) + bool(is_open.any()):
            raise ValueError(
                f"at is {at!r}. Use one value with known outcomes on both sides of it, and not "
                "inside a bin."
            )
        edge = torch.cat([each.locate(y).edge for each in own])
        first, size = (
            edge.new_tensor(v) for v in zip(*((b.first, len(b)) for b in own), strict=True)
        )
        cutpoint = first + (edge - 1).clamp(max=size - 2).clamp(min=0)
        self._cutpoint = cutpoint.clamp(max=len(model.baselines.levels) - 2)[self._owner, None]
        self._all_above, self._none_above = (edge == 0)[self._owner], (edge == size)[self._owner]

    def _index(self, estimates: Maximum) -> Tensor:
        """Each row's at the threshold. Within a stratum, a lower one predicts larger outcomes."""
        return self.model.index_of_rows(self.problem, estimates).at(self._cutpoint)[:, 0]

    def exceedance(self, estimates: Maximum) -> Tensor:
        """Each row's predicted chance of lying above the threshold."""
        return self._chance(self._index(estimates))

    def _chance(self, index: Tensor) -> Tensor:
        return (
            self.model.link.sf(index)
            .masked_fill(self._all_above, 1)
            .masked_fill(self._none_above, 0)
        )

    def indices(
        self, estimates: Maximum, weights: Tensor, loglik: float, null: float, slope: float
    ) -> list[float]:
        """Nagelkerke's R2 is (1 - exp(2 (null - loglik) / n)) / (1 - exp(2 null / n))."""
        index, total = self._index(estimates), float(weights.sum())
        concordance = self._concordance(-index, weights)
        r2 = math.expm1(2 * (null - loglik) / total) / math.expm1(2 * null / total)
        brier = math.nan
        if self._times is not None:
            times = weights.new_tensor([self.threshold + 0.25])
            brier = float(brier_score(self._chance(index)[:, None], self._times, times, weights))
        return [concordance, 2 * concordance - 1, r2, brier, slope]

    def miscalibration(
        self, estimates: Maximum, weights: Tensor, grid: Tensor, width: float
    ) -> tuple[Tensor, Tensor]:
        """Near each predicted log odds in ``grid``: the mean prediction, and the observed excess.

        What is observed is the product-limit or Turnbull estimate, so it allows for any censoring.
        """
        predicted = self.exceedance(estimates)
        first, last, cells = self._statuses
        odds, found = predicted.logit(1e-12), []
        for centre in grid:
            near = weights * (torch.exp(-0.5 * ((odds - centre) / width).square()) + 1e-12)
            observed = marginal_masses(first, last, near, cells)[-1]
            found.append(torch.stack([near @ predicted / near.sum(), observed]))
        mean, observed = torch.stack(found).T
        return mean, observed - mean

    @cached_property
    def _ends(self) -> tuple[Tensor, Tensor]:
        """Each row's least and greatest rank. A censored row starts just past an event."""
        problem, far = self.problem, int(self.rank.max()) + 1
        bottom, top = problem.open_ends(problem.first, problem.last)
        single, low = problem.first == problem.last, self.rank[problem.first]
        after = (self.rank[problem.first - 1] + 1).masked_fill(bottom, 0)
        censored = top & (~single | (low % 2 == 1))
        return torch.where(single, low, after), self.rank[problem.last].masked_fill(censored, far)

    @cached_property
    def _statuses(self) -> tuple[Tensor, Tensor, int]:
        """Rows as cells, of which the last is everything above the threshold."""
        low, high = (end.clamp(max=self.threshold + 1) for end in self._ends)
        if not ((low <= self.threshold) & (high > self.threshold)).any():
            status = (high > self.threshold).long()
            return status, status, 2
        points = high.unique()
        return torch.searchsorted(points, low), torch.searchsorted(points, high), len(points)

    @cached_property
    def _times(self) -> Censored | None:
        """As survival times, if the only rows that straddle the threshold are right-censored."""
        (low, high), far = self._ends, int(self.rank.max()) + 1
        straddling = (low <= self.threshold) & (high > self.threshold)
        if (straddling & (high < far)).any():
            warn(
                f"Some left- or interval-censored rows could lie on either side of {self.at}, so "
                "there is no Brier score. Pass another at=."
            )
            return None
        time = torch.where(straddling, low, high.clamp(max=self.threshold + 1)).double()
        return Censored.from_events(time, ~straddling)

    def _middle(self) -> int:
        """The rank of the level that splits the outcomes most evenly, among the known splits."""
        segments, order = self.problem.segments, self.rank.argsort()
        cdf = pad(self.problem.marginal_cdf(), (0, 1)).masked_fill(segments.tops, 1)
        masses = cdf - cdf.roll(1).masked_fill(segments.bottoms, 0)
        shares = totals(self._owner, self.problem.row_weights, len(self.rows.strata))
        running = (masses * (shares / shares.sum())[segments.owner])[order].cumsum(0)
        ranks = self.rank[order]
        open_ranks = ranks[ranks % 2 == 1]
        usable = ranks < (open_ranks.min() if len(open_ranks) else ranks[-1])
        usable &= ranks != ranks.roll(-1)
        return int(ranks[((running - 0.5).abs() + ~usable).argmin()])

    def _concordance(self, score: Tensor, weights: Tensor) -> float:
        """Only rows of one stratum are compared."""
        sizes = self._owner.unique_consecutive(return_counts=True)[1].tolist()
        # Rows alike in their predictors must tie, whatever the rounding.
        columns = (
            score.round(decimals=10),
            self.problem.first.double() - 0.5,
            self.problem.last.double(),
            weights,
        )
        counts = score.new_zeros(2)
        for part in zip(*(each.split(sizes) for each in columns), strict=True):
            counts += torch.stack(discordant_pairs(*part)) if len(part[0]) > 1 else 0
        return float(1 - counts[0] / counts[1])
