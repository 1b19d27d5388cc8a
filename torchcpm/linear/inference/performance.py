"""How well a fit, or a refit to resampled rows, predicts the rows that were fitted."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchcpm.inputs.messages import warn
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import queries
from torchcpm.linear.inference.queries import outcome_values
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.metrics import brier_score
from torchcpm.metrics.ranking import discordant_pairs
from torchcpm.outcomes import Censored
from torchcpm.outcomes.nonparametric import marginal_masses

INDICES = ["concordance", "Somers' D", "R2", "Brier score", "calibration slope"]


class Scorer:
    """Scores any estimates on the fitted rows under any weights. Outcomes count by rank alone."""

    def __init__(self, model: Model, at: Any) -> None:
        model.require_rows("validate()")
        problem = model.problem
        refused = [
            *model.further,
            *["truncation"] * (problem.window is not None),
            *["random effects"] * bool(model.groupings),
        ]
        if refused:
            raise ValueError(
                f"validate() does not work with {refused[0]}: it needs one linear predictor that "
                "orders all rows. Score held-out rows with torchcpm.metrics instead."
            )
        if not (model.solution.converged and len(model.beta)):
            raise ValueError("validate() needs a converged fit with predictors. Refit, and retry.")
        self.model, self.problem, segments = model, problem, problem.segments
        values, self.rank = model.levels.values.unique(return_inverse=True)
        # An open top cell lies above an event at its own value.
        is_open = (
            model.levels.open_above
            if model.strata is None
            else model.strata.open[segments.owner, 1]
        )
        self.rank = 2 * self.rank + (segments.tops & is_open)
        self.threshold = self._middle(values) if at is None else _threshold(model, at)
        self.at = (
            queries.shown(model, values[self.threshold // 2, None]).tolist()[0]
            if at is None
            else at
        )
        below = segments.owner.new_zeros(len(segments.edges) - 1).index_add_(
            0, segments.owner, (self.rank <= self.threshold).long()
        )
        self.edge = (segments.edges[:-1] + below)[segments.owner[problem.first]]
        self.beyond = (
            below[segments.owner[problem.first]] == 0,
            self.edge == segments.edges[1:][segments.owner[problem.first]],
        )

    def exceedance(self, point: Point) -> Tensor:
        """Each row's predicted chance of lying above the threshold."""
        index = point.cutpoints.padded()[self.edge] - self.problem.eta(point.gamma)
        return (
            self.problem.link.sf(index)
            .masked_fill(self.beyond[0], 1)
            .masked_fill(self.beyond[1], 0)
        )

    def indices(
        self, point: Point, rows: Problem, loglik: float, null: float, slope: float
    ) -> list[float]:
        weights = self._weights(rows)
        concordance, total = (
            self._concordance(self.problem.eta(point.gamma), weights),
            rows.total_weight,
        )
        r2 = math.expm1(2 * (null - loglik) / total) / math.expm1(2 * null / total)
        brier = math.nan
        if self._times is not None:
            times = weights.new_tensor([self.threshold + 0.25])
            brier = float(brier_score(self.exceedance(point)[:, None], self._times, times, weights))
        return [concordance, 2 * concordance - 1, r2, brier, slope]

    def recalibrated(self, point: Point, rows: Problem | None = None) -> Problem:
        """The fitted rows, with these estimates' linear predictor as their only one."""
        return replace(
            self.model.candidates if rows is None else rows,
            Z=(point.gamma @ self.problem.Z)[None],
            penalty=None,
        )

    def miscalibration(
        self, point: Point, rows: Problem, grid: Tensor, width: float
    ) -> tuple[Tensor, Tensor]:
        """Near each predicted log odds in ``grid``: the mean prediction, and the observed share.

        That share is the product-limit or Turnbull estimate, so it allows for any censoring.
        """
        predicted, (first, last, cells) = self.exceedance(point), self._statuses
        odds, found = predicted.logit(1e-12), []
        for centre in grid:
            near = self._weights(rows) * (
                torch.exp(-0.5 * ((odds - centre) / width).square()) + 1e-12
            )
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

    def _middle(self, values: Tensor) -> int:
        """The rank of the level that splits the outcomes most evenly, among the known splits."""
        order = self.rank.argsort()
        owner = self.problem.segments.owner
        cdf = torch.cat([self.problem.marginal_cdf(), values.new_ones(1).double()]).masked_fill(
            self.problem.segments.tops, 1
        )
        masses = cdf - cdf.roll(1).masked_fill(self.problem.segments.bottoms, 0)
        shares = cdf.new_zeros(int(owner[-1]) + 1).index_add_(
            0, owner[self.problem.first], self._weights(self.problem)
        )
        running = (masses * (shares / shares.sum())[owner])[order].cumsum(0)
        ranks = self.rank[order]
        open_ranks = ranks[ranks % 2 == 1]
        usable = (ranks < (open_ranks.min() if len(open_ranks) else ranks[-1])) & (
            ranks != ranks.roll(-1)
        )
        return int(ranks[((running - 0.5).abs() + ~usable).argmin()])

    def _concordance(self, eta: Tensor, weights: Tensor) -> float:
        """Only rows of one stratum are compared."""
        problem, counts = self.problem, eta.new_zeros(2)
        low, high = problem.first - 0.5, problem.last.double()
        sizes = torch.bincount(problem.segments.owner[problem.first]).tolist()
        # Rows alike in their predictors must tie, whatever the rounding.
        for part in zip(
            *(each.split(sizes) for each in (eta.round(decimals=10), low.double(), high, weights)),
            strict=True,
        ):
            counts += torch.stack(discordant_pairs(*part)) if len(part[0]) > 1 else 0
        return float(1 - counts[0] / counts[1])

    def _weights(self, rows: Problem) -> Tensor:
        return rows.Z.new_ones(len(rows)) if rows.weights is None else rows.weights


def _threshold(model: Model, at: Any) -> int:
    y, values = outcome_values(model, at)[0], model.levels.values.unique()
    count = int(replace(model.levels, values=values).count_up_to(y[:1]).sum())
    baselines = [model.baseline(s) for s in range(len(model.strata_labels or [0]))]
    hidden = any(each.levels.beyond_censoring(y).any() for each in baselines)
    if len(y) != 1 or hidden or not 0 < count < len(values) + model.levels.open_above:
        raise ValueError(f"at is {at!r}. Use one value with known outcomes on both sides of it.")
    return 2 * (count - 1)
