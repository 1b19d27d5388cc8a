"""Train, validate, test and predict with a backbone and a head."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Literal

import lightning
import torch
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torchcpm.backend import lacks_float64
from torchcpm.calling import eta_in
from torchcpm.distributions import OutcomeDistribution
from torchcpm.heads import Head
from torchcpm.heads.composite import CompositeHead
from torchcpm.lightning import checkpoints, inputs
from torchcpm.lightning.accumulation import Accumulation
from torchcpm.lightning.batches import Batch, as_batch, in_float32
from torchcpm.lightning.scores import EpochScores
from torchcpm.lightning.tasks import task_of
from torchcpm.models.groups import parameter_groups, require_rate
from torchcpm.models.labels import labels_of
from torchcpm.tabular.loop import Schedule

_LR, _WEIGHT_DECAY = 3e-3, 0.01


class BaseModule(lightning.LightningModule):
    """The steps that :class:`CPMModule` and :class:`TabularCPM` share."""

    backbone: nn.Module
    head: Any
    head_lr: float | None = None
    # The summed loss and the weight of this epoch's training rows so far.
    _epoch_sums: Tensor | None = None
    _accumulation: Accumulation | None = None

    def __init__(
        self, lr: float, weight_decay: float, decay_steps: int | None, quantiles: Sequence[float]
    ) -> None:
        super().__init__()
        if decay_steps is not None and not decay_steps >= 1:
            raise ValueError(f"decay_steps is {decay_steps!r}. Use at least 1, or None.")
        self.lr = checkpoints.plain(lr)
        self.weight_decay = checkpoints.plain(weight_decay)
        self.decay_steps = checkpoints.plain(decay_steps)
        self.quantiles = [float(q) for q in quantiles]
        self._scores: dict[int, EpochScores] = {}
        self._random_state: dict[str, Any] = {}

    def forward(self, x: Any, offset: Tensor | None = None) -> OutcomeDistribution:
        """The outcome's distribution for a batch of inputs, with optional offsets."""
        return self._predictive(self._eta(x, offset))

    def unpack(self, batch: Any) -> Any:
        """Override this to turn a batch of your own into a tuple or dict that the steps read."""
        return batch

    def configure_callbacks(self) -> Any:
        # The last hook before callbacks such as weight averaging copy the module.
        self._prepare()
        return []

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("bf16-true", "16-true"):
            raise ValueError(
                f"precision={self.trainer.precision!r} would round the outcomes into other "
                "levels. Use 'bf16-mixed' or '16-mixed'."
            )
        self._prepare()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        x, y, weights, offset, mask, entry = self._read(batch)
        eta = self._eta(x, offset, y.shape)
        total = self.head.nll(eta, y, weights=weights, reduction="sum", mask=mask, entry=entry)
        weight = total.new_full((), y.shape.numel()) if weights is None else weights.sum()
        return self._mean_loss(total, weight.to(total), batch_idx)

    def on_train_epoch_end(self) -> None:
        # Loggers record only some of the steps, and perhaps not the last.
        if self._epoch_sums is not None:
            self.log("train_nll", _ratio(self._epoch_sums), prog_bar=True, sync_dist=True)
        self._epoch_sums = self._accumulation = None

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score(batch, batch_idx, dataloader_idx, testing=False)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score(batch, batch_idx, dataloader_idx, testing=True)

    def on_validation_epoch_start(self) -> None:
        self._scores = {}

    def on_test_epoch_start(self) -> None:
        self._scores = {}

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def predict_step(
        self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        """``eta``, ``quantiles`` (..., len(quantiles)) and, where it is identified, ``mean``."""
        task = task_of(self.head)
        parts = as_batch(self.unpack(batch), task.labels)
        eta = self._eta(parts.x, parts.offset)
        return {"eta": eta, **task.predictions(self._predictive(eta), self.quantiles)}

    def configure_optimizers(self) -> Any:
        """AdamW. Only the backbone's weight matrices decay: never a bias, nor the head."""
        optimiser = self._optimiser()
        steps = self.decay_steps
        if steps is None:
            return optimiser
        schedule = Schedule(
            optimiser, lambda step: 0.01 + 0.99 * math.cos(math.pi / 2 * min(1, step / steps)) ** 2
        )
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        shared = self._attached and self.trainer.world_size > 1
        checkpoint[checkpoints.RANDOM_STATE] = checkpoints.random_states(self.device, shared)
        checkpoint.update(checkpoints.plain(checkpoint))

    def on_fit_start(self) -> None:
        # Not at the epoch's start: by then the loader has drawn its seed.
        states, self._random_state = self._random_state, {}
        checkpoints.restore_random_state(states, self.device, self.global_rank)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._fitting:
            self._random_state = checkpoint.get(checkpoints.RANDOM_STATE, {})
        if not hasattr(self, "head"):
            saved = checkpoint["state_dict"]
            own = {k.removeprefix("head."): v for k, v in saved.items() if k.startswith("head.")}
            self.head = Head.from_state_dict(own)

    @property
    def _attached(self) -> bool:
        try:
            return self.trainer is not None
        except RuntimeError:
            return False

    @property
    def _fitting(self) -> bool:
        return self._attached and self.trainer.state.fn == "fit"

    def _optimiser(self) -> Optimizer:
        groups = parameter_groups(self.backbone, self.head, None, self.head_lr, None)
        return torch.optim.AdamW(groups, lr=self.lr, weight_decay=self.weight_decay)

    def _prepare(self) -> None:
        if hasattr(self, "head") and lacks_float64(self.trainer.strategy.root_device):
            self.head.use_float32()
            # Set only here, since Lightning warns of a module that has this hook.
            if "on_before_batch_transfer" not in vars(self):
                hook = partial(in_float32, self.on_before_batch_transfer)
                vars(self)["on_before_batch_transfer"] = hook

    def _mean_loss(self, total: Tensor, weight: Tensor, batch_idx: int) -> Tensor:
        """A batch's share of its step's loss, from its summed loss and its weight."""
        sums = torch.stack([total, weight])
        if not self._attached:
            return _ratio(sums)
        sums = sums.detach()
        # DDP averages gradients, so each process must divide by the average weight of a batch.
        if self.trainer.world_size > 1:
            sums = self.trainer.strategy.reduce(sums, reduce_op="mean")
        if batch_idx == 0 or self._epoch_sums is None:
            self._epoch_sums = torch.zeros_like(sums, dtype=self.head.compute_dtype)
        self._epoch_sums = self._epoch_sums.to(sums.device) + sums
        self.log("train_nll", _ratio(self._epoch_sums), prog_bar=True, batch_size=1)
        self.log("train_nll_step", _ratio(sums), batch_size=1)
        self._accumulation = self._accumulation or Accumulation()
        return total / self._accumulation.divisor(self, sums[1], batch_idx)

    def _read(self, batch: Any) -> Batch:
        task = task_of(self.head)
        return task.read(as_batch(self.unpack(batch), task.labels))

    def _eta(self, x: Any, offset: Any, shape: torch.Size | None = None) -> Tensor:
        """The backbone's output with the offset. ``shape`` is that of the outcomes, if known."""
        eta = eta_in(inputs.call(self.backbone, x))
        if shape is not None and eta.shape[:-1] == (*shape, 1):
            # A sequence of length one, whose outcomes were taken for a column.
            eta = eta.squeeze(-2)
        bare = eta.shape[-1] != 1 if shape is None else eta.shape == shape
        if self.head.in_features == 1 and bare and (eta.ndim > 1 or offset is not None):
            eta = eta[..., None]
        return eta if offset is None else labels_of(self.head).with_offset(eta, offset)

    def _distribution(self, eta: Tensor) -> OutcomeDistribution:
        dist: OutcomeDistribution = self.head(eta)
        return dist

    def _predictive(self, eta: Tensor) -> OutcomeDistribution:
        """The distribution as users see it."""
        return self._distribution(eta)

    def _losses(self, eta: Tensor, batch: Batch) -> Tensor:
        given = {"weights": batch.weights != 0, "mask": batch.mask, "entry": batch.entry}
        losses: Tensor = self.head.nll(eta, batch.y, reduction="none", **given)
        return losses

    def _score(self, batch: Any, batch_idx: int, loader: int, testing: bool) -> None:
        parts = self._read(batch)
        dtype = self.head.compute_dtype
        # A subclass may replace the hook that starts an epoch without calling this class's.
        if batch_idx == 0 or loader not in self._scores:
            self._scores[loader] = EpochScores(self._loader(loader, testing))
        scores = self._scores[loader]
        y = parts.y
        eta = self._eta(parts.x, parts.offset, y.shape)
        weights = eta.new_ones(y.shape, dtype=dtype) if parts.weights is None else parts.weights
        parts = parts._replace(weights=scores.without_repeats(weights))
        scores.add_mean("nll", self._losses(eta, parts), parts.weights)
        task_of(self.head).add_scores(scores, self._distribution(eta), parts, testing)

    def _loader(self, index: int, testing: bool) -> Any:
        if not self._attached or self.trainer.world_size == 1:
            return None
        loaders = self.trainer.test_dataloaders if testing else self.trainer.val_dataloaders
        return CombinedLoader(loaders).flattened[index]

    def _log_scores(self, stage: str) -> None:
        scores, self._scores = self._scores, {}
        for loader, each in scores.items():
            for name, value in each.results(self.trainer).items():
                name = f"{stage}_{name}" + (f"_{loader}" if loader else "")
                self.log(name, value, prog_bar=True, sync_dist=True)


def _ratio(sums: Tensor) -> Tensor:
    total, weight = sums
    return total / weight.masked_fill(weight == 0, 1)


class CPMModule(BaseModule):
    """A backbone that gives eta, and a head that makes it a distribution.

    A batch is ``(x, y)``, ``(x, y, weights)`` or ``(x, y, weights, offset)``; or a dict of ``x``,
    ``y`` and any of ``weights``, ``offset``, ``mask`` and ``entry``. Without an ``x``, the
    backbone gets the dict less ``y``, as keywords if its ``forward`` names them. So a tokenizer's
    batch goes in as it is, with its ``labels``, of which an integer -100 is ignored. For any other
    form, override :meth:`unpack`. It logs ``train_nll``, ``val_nll``, ``test_nll``, and the
    metrics that suit the outcome.

    Args:
        backbone: x -> eta, (..., head.in_features), for outcomes (...); or an object that has it
            as ``logits``.
        head: Any head. ``load_from_checkpoint`` rebuilds it if left out.
        lr, weight_decay: For AdamW.
        decay_steps: Lower the learning rate along a cosine over this many steps.
        quantiles: The probabilities at which ``predict_step`` reports.
        head_lr: The head's own learning rate; by default, ``lr``.
        optimizer: Parameter groups -> an optimiser, in place of AdamW. A class takes ``lr`` and
            ``weight_decay``. Any other callable keeps its own, unless you change those two.
        scheduler: The optimiser -> a scheduler. ``ReduceLROnPlateau`` watches ``val_nll``.
        scheduler_interval: Whether ``scheduler`` steps after each ``"epoch"`` or ``"step"``.

    Example:
        >>> from torchcpm.lightning import CPMModule
        >>> head = torchcpm.CPMHead.from_outcomes([1.0, 2.0, 5.0])
        >>> CPMModule(torch.nn.Linear(3, 1), head)(torch.ones(4, 3)).mean.shape
        torch.Size([4])
    """

    # A module that an earlier release pickled has neither.
    _make_optimiser: Callable[[Any], Optimizer] | None = None
    _make_scheduler: Callable[[Optimizer], Any] | None = None

    def __init__(
        self,
        backbone: nn.Module,
        head: Head | CompositeHead | None = None,
        lr: float = _LR,
        weight_decay: float = _WEIGHT_DECAY,
        decay_steps: int | None = None,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        *,
        head_lr: float | None = None,
        optimizer: Callable[[Iterable], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        scheduler_interval: Literal["epoch", "step"] = "epoch",
    ) -> None:
        super().__init__(lr, weight_decay, decay_steps, quantiles)
        head_lr = self.head_lr = checkpoints.plain(head_lr)
        require_rate(head_lr, "head_lr")
        _require_factories(optimizer, scheduler, scheduler_interval, decay_steps)
        self._make_optimiser = optimizer
        self._make_scheduler = scheduler
        self.scheduler_interval = scheduler_interval
        # Lightning compares this frame's arguments with the dict, which an array cannot take.
        lr = self.lr
        weight_decay = self.weight_decay
        decay_steps = self.decay_steps
        quantiles = self.quantiles
        self.save_hyperparameters(
            {
                "lr": float(lr),
                "weight_decay": float(weight_decay),
                "decay_steps": None if decay_steps is None else int(decay_steps),
                "quantiles": quantiles,
                "head_lr": head_lr,
                "scheduler_interval": scheduler_interval,
            }
        )
        self.backbone = backbone
        if head is not None:
            self.head = head

    def setup(self, stage: str) -> None:
        super().setup(stage)
        # Lightning calls configure_model later, and a subclass may make the head there.
        deferred = type(self).configure_model is not lightning.LightningModule.configure_model
        if not (hasattr(self, "head") or deferred):
            raise ValueError("head is missing. Pass one, such as CPMHead.from_outcomes(y).")

    def configure_optimizers(self) -> Any:
        """Only the backbone's weight matrices decay: never a bias, nor the head."""
        if self._make_scheduler is None:
            return super().configure_optimizers()
        optimiser = self._optimiser()
        scheduler = self._make_scheduler(optimiser)
        schedule = {"scheduler": scheduler, "interval": self.scheduler_interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            schedule["monitor"] = getattr(scheduler, "monitor", "val_nll")
        return {"optimizer": optimiser, "lr_scheduler": schedule}

    def _optimiser(self) -> Optimizer:
        if self._make_optimiser is None:
            return super()._optimiser()
        bare = isinstance(self._make_optimiser, type)
        lr = self.lr if bare or self.lr != _LR else None
        decay = self.weight_decay if bare or self.weight_decay != _WEIGHT_DECAY else None
        groups = parameter_groups(self.backbone, self.head, lr, self.head_lr, decay)
        return self._make_optimiser(groups)


def _require_factories(optimizer: Any, scheduler: Any, interval: str, decay_steps: Any) -> None:
    for name, given in (("optimizer", optimizer), ("scheduler", scheduler)):
        if given is not None and not callable(given):
            raise ValueError(
                f"{name} is a {type(given).__name__}. Pass a class or a function that makes one, "
                "such as a functools.partial."
            )
    if interval not in ("epoch", "step"):
        raise ValueError(f"scheduler_interval is {interval!r}. Use 'epoch' or 'step'.")
    if scheduler is not None and decay_steps is not None:
        raise ValueError("scheduler and decay_steps both set the learning rate. Pass one of them.")
