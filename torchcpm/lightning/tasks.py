"""What the steps do differently for each kind of head: read a batch, score it, and predict."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcpm.heads import CompetingRisksHead, JointHead
from torchcpm.heads.loss import Counted
from torchcpm.lightning.batches import Batch, with_finite_padding, with_outcomes
from torchcpm.lightning.scores import EpochScores
from torchcpm.models.labels import labels_of
from torchcpm.outcomes import Censored


class Task:
    """For a head of one outcome."""

    def __init__(self, head: Any) -> None:
        self.head = head
        self.labels = labels_of(head)

    def read(self, batch: Batch) -> Batch:
        """The batch with y checked. ``y.shape`` is then that of the rows, and of their weights."""
        return with_outcomes(batch, self.head.labels, self.head.compute_dtype)

    def add_scores(self, scores: EpochScores, dist: Any, batch: Batch, testing: bool) -> None:
        """Those beside the loss."""
        y, weights = batch.y, batch.weights
        # These would be biased by rows that were seen only because they lasted.
        if batch.entry is not None:
            return
        if isinstance(y, Censored):
            scores.add_censored(self.head, dist, y, weights)
        elif testing or scores.is_ordered(self.head):
            y = Counted(weights, weights == 0).outcomes(y, self.head.levels[0])
            scores.add_exact(self.head, dist, y, weights, testing)  # type: ignore[arg-type]

    def predictions(self, dist: Any, quantiles: list[float]) -> dict[str, Tensor]:
        q = dist._constant(quantiles).view(-1, *[1] * len(dist.batch_shape))
        result = {"quantiles": dist.icdf(q).movedim(0, -1)}
        if dist.labels is not None and dist.has_enumerate_support:
            result["probs"] = dist.probs
        return {**result, "mean": dist.mean} if self.head.has_mean else result


class _Columns(list[Any]):
    """Several outcomes of the same rows."""

    @property
    def shape(self) -> torch.Size:
        shape: torch.Size = self[0].shape
        return shape


class _CompositeTask(Task):
    def read(self, batch: Batch) -> Batch:
        targets = self.head._targets(batch.outcomes(), batch.weights, batch.mask, None)
        return batch._replace(
            x=with_finite_padding(batch.x, targets.counted.ignored),
            y=_Columns(targets.columns),
            weights=targets.counted.weights,
            mask=targets.seen,
        )


class _JointTask(_CompositeTask):
    """Each margin is scored and predicted as it would be alone, under its name or position."""

    def add_scores(self, scores: EpochScores, dist: Any, batch: Batch, testing: bool) -> None:
        for j, (name, head) in enumerate(self._margins()):
            weights = batch.weights if batch.mask is None else batch.weights * batch.mask[..., j]
            y = Counted(weights, weights == 0).outcomes(batch.y[j], head.levels[0])
            own = scores.part(name)
            own.add_mean("nll", head._losses(dist.margins[j], y, None, None), weights)
            Task(head).add_scores(own, dist.margins[j], Batch(None, y, weights), testing)

    def predictions(self, dist: Any, quantiles: list[float]) -> dict[str, Tensor]:
        result = {"correlation": dist.correlation}
        for (name, head), margin in zip(self._margins(), dist.margins, strict=True):
            own = Task(head).predictions(margin, quantiles)
            result.update({f"{key}/{name}": each for key, each in own.items()})
        return result

    def _margins(self) -> list[tuple[str, Any]]:
        heads = list(self.head.margins)
        names = self.head.names or [str(j) for j in range(len(heads))]
        return list(zip(names, heads, strict=True))


class _RisksTask(_CompositeTask):
    def add_scores(self, scores: EpochScores, dist: Any, batch: Batch, testing: bool) -> None:
        """Each cause's share of the loss. The margins' other scores would ignore the rest."""
        targets = self.head._targets(batch.y, batch.weights, None, None)
        each = self.head._cause_losses(dist, targets, batch.entry)
        for cause, losses in enumerate(each.unbind(), 1):
            name = str(cause) if self.head.names is None else self.head.names[cause - 1]
            scores.part(name).add_mean("nll", losses, batch.weights)

    def predictions(self, dist: Any, quantiles: list[float]) -> dict[str, Tensor]:
        return {"incidence": dist.incidence(math.inf)}


def task_of(head: Any) -> Task:
    for kind, task in ((JointHead, _JointTask), (CompetingRisksHead, _RisksTask)):
        if isinstance(head, kind):
            return task(head)
    return Task(head)
