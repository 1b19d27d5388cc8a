"""Scores over all the rows of an epoch, however batches and processes shared them."""

from contextlib import suppress
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from torchcpm import metrics
from torchcpm.distributions import OutcomeDistribution
from torchcpm.heads import Head
from torchcpm.inputs.precision import aligned
from torchcpm.lightning import ordinal
from torchcpm.lightning.checkpoints import from_every_process
from torchcpm.metrics.quantiles import pinball, share_under, within
from torchcpm.outcomes import Censored, beyond_bounds

_QUANTILES = [step / 20 for step in range(1, 20)]
_TIMES = 32


class EpochScores:
    """The running totals of one loader."""

    def __init__(self, loader: Any = None) -> None:
        self._sums: dict[str, Tensor] = {}
        self._parts: dict[str, EpochScores] = {}
        self._censored_rows: list[tuple[Tensor, ...]] = []
        self._times = torch.empty(0, device="cpu")
        self._ordered: bool | None = None
        self._ordinal_sums: Tensor | None = None
        self._batched = getattr(loader, "batch_sampler", None) is not None
        sampler = getattr(getattr(loader, "batch_sampler", loader) or loader, "sampler", None)
        self._unrepeated: int | None = None
        if isinstance(sampler, DistributedSampler):
            rows = len(sampler.dataset)  # type: ignore[arg-type]
            self._unrepeated = len(range(sampler.rank, rows, sampler.num_replicas))

    def without_repeats(self, weights: Tensor) -> Tensor:
        """A distributed sampler ends by repeating rows, so that all processes get as many."""
        if self._unrepeated is None:
            return weights
        real = self._unrepeated if self._batched else len(weights) * self._unrepeated
        self._unrepeated = max(0, self._unrepeated - (len(weights) if self._batched else 1))
        return torch.cat([weights[:real], torch.zeros_like(weights[real:])])

    def part(self, name: str) -> "EpochScores":
        """The totals of one of several outcomes, whose scores are logged as ``score/name``."""
        return self._parts.setdefault(name, EpochScores())

    def add_mean(self, name: str, values: Tensor, weights: Tensor) -> None:
        """``values`` has the weights' shape, and perhaps one more dimension."""
        weights = weights.reshape(-1, 1)
        values = values.reshape(len(weights), -1).to(weights.dtype).masked_fill(weights == 0, 0)
        sums = torch.cat([weights.sum(0), (values * weights).sum(0)])
        self._sums[name] = self._sums[name] + sums if name in self._sums else sums

    def is_ordered(self, head: Head) -> bool:
        if self._ordered is None:
            self._ordered = ordinal.is_ordered(head)
        return self._ordered

    def add_exact(
        self, head: Head, dist: OutcomeDistribution, y: Tensor, weights: Tensor, testing: bool
    ) -> None:
        # Beyond a bound, the model predicts only that the outcome is censored there.
        fractional = any(bound is not None and bound % 1 for bound in head.bounds)
        value = y.to(dist.compute_dtype) if fractional and not y.is_floating_point() else y
        for bound, beyond in zip(head.bounds, beyond_bounds(y, head.bounds, 0.0), strict=True):
            value = value if bound is None else value.masked_fill(beyond, bound)
        if self.is_ordered(head):
            sums = ordinal.ordinal_sums(dist, value, weights)
            self._ordinal_sums = sums if self._ordinal_sums is None else self._ordinal_sums + sums
        if not testing:
            return
        q = dist._constant(_QUANTILES)
        quantiles = dist.icdf(q.view(-1, *[1] * y.ndim)).movedim(0, -1)
        self.add_mean("crps", dist.crps(value), weights)
        self.add_mean("coverage_90", within(quantiles[..., 0], quantiles[..., -1], value), weights)
        self.add_mean("quantile_loss", pinball(value[..., None] - quantiles, q).mean(-1), weights)
        self.add_mean(
            "calibration_error", share_under(*dist.probability_range(value), q) - q, weights
        )
        if dist.labels is not None and dist.has_enumerate_support:
            self.add_mean("accuracy", torch.eq(*aligned(dist.mode, value)), weights)

    def add_censored(
        self, head: Head, dist: OutcomeDistribution, y: Censored, weights: Tensor
    ) -> None:
        levels = head.levels.to(dist.compute_dtype)
        last = levels[max(1, int(0.9 * (len(levels) - 1)))]
        times = levels[0].lerp(last, dist._constant([i / (_TIMES - 1) for i in range(_TIMES)]))
        self._times = times.cpu()
        grid = times.view(-1, *[1] * y.ndim)
        survival = dist.sf(grid).movedim(0, -1)
        # In the order of the restricted mean, also where that rounds to its least or its most.
        ended, lasting = dist._log_tails(grid)
        ranks = lasting.logsumexp(0) - ended.logsumexp(0)
        columns = survival, ranks, y.low, y.high, weights
        self._censored_rows.append(tuple(column[weights > 0].cpu() for column in columns))

    def results(self, trainer: lightning.Trainer) -> dict[str, Tensor]:
        found = {}
        for name, own in self._sums.items():
            sums = trainer.strategy.reduce(own, reduce_op="sum")
            means = sums[1:] / sums[0]
            found[name] = means[0] if len(means) == 1 else means.abs().mean()
        if self._ordinal_sums is not None:
            sums = trainer.strategy.reduce(self._ordinal_sums, reduce_op="sum")
            found.update(ordinal.ordinal_scores(sums))
        if self._censored_rows:
            own_rows = self._censored_rows
            parts = from_every_process(own_rows) if trainer.world_size > 1 else [own_rows]
            batches = [each for part in parts for each in part]
            scores = _survival_scores(self._times, *map(torch.cat, zip(*batches, strict=True)))
            found.update({name: found["nll"].new_tensor(value) for name, value in scores.items()})
        for part, totals in self._parts.items():
            found.update({f"{name}/{part}": each for name, each in totals.results(trainer).items()})
        return found


def _survival_scores(
    times: Tensor, survival: Tensor, ranks: Tensor, low: Tensor, high: Tensor, weights: Tensor
) -> dict[str, float]:
    """Rows are ranked by their restricted mean. A score that the rows cannot give is left out."""
    y = Censored.unchecked(low, high)
    found = {}
    with suppress(ValueError):
        found["concordance"] = float(metrics.concordance(ranks, y, weights))
    with suppress(ValueError):
        seen = (times[:, None] < low).any(1)
        found["integrated_brier"] = float(
            metrics.integrated_brier_score(survival[:, seen], y, times[seen], weights)
        )
    return found
