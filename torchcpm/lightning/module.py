"""Train, validate, test and predict with a backbone and a head."""

import math
from collections.abc import Sequence
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from torchcpm.distributions import OutcomeDistribution
from torchcpm.heads import Head
from torchcpm.inputs.arrays import as_vector
from torchcpm.outcomes import Outcome, as_outcome_rows, beyond_bounds, ends

_RANDOM_STATE = "torchcpm_random_state"


class BaseModule(lightning.LightningModule):
    """The steps that :class:`CPMModule` and :class:`TabularCPM` share."""

    backbone: nn.Module
    head: Head

    def __init__(
        self, lr: float, weight_decay: float, decay_steps: int | None, quantiles: Sequence[float]
    ) -> None:
        super().__init__()
        self.lr, self.weight_decay, self.decay_steps = lr, weight_decay, decay_steps
        self.quantiles = [float(q) for q in quantiles]
        self._sums: dict[str, Tensor] = {}
        self._random_state: dict[str, Tensor] = {}

    def forward(self, x: Any, offset: Tensor | None = None) -> OutcomeDistribution:
        """The outcome's distribution for a batch of n inputs, with optional offsets (n,)."""
        return self.head.forward(self._eta(x, offset))

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("bf16-true", "16-true"):
            raise ValueError(
                f"precision={self.trainer.precision!r} would round the outcomes into other "
                "levels. Use 'bf16-mixed' or '16-mixed'."
            )

    def training_step(self, batch: Sequence[Any], batch_idx: int) -> Tensor:
        x, y, weights, offset = _unpack(batch)
        total = self.head.nll(self._eta(x, offset), y, weights, reduction="sum")
        count = total.new_full((), len(y)) if weights is None else weights.sum().to(total.dtype)
        # DDP averages gradients, so each process must divide by the average weight of a batch.
        if self._attached and self.trainer.world_size > 1:
            count = self.trainer.strategy.reduce(count, reduce_op="mean")
        loss = total / count.masked_fill(count == 0, 1)
        if self._attached:
            self.log("train_nll", loss, prog_bar=True, batch_size=len(y))
        return loss

    def validation_step(
        self, batch: Sequence[Any], batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        x, y, weights, offset = _unpack(batch)
        losses = self.head.nll(self._eta(x, offset), y, reduction="none")
        self._add_to_mean("val_nll", losses, weights, dataloader_idx)

    def test_step(self, batch: Sequence[Any], batch_idx: int, dataloader_idx: int = 0) -> None:
        x, y, weights, offset = _unpack(batch)
        dist = self(x, offset)
        self._add_to_mean("test_nll", -dist.log_prob(y), weights, dataloader_idx)
        low, high = ends(y)
        if low is not high:
            # Leaving out the censored rows would bias both scores, so neither is logged.
            return
        # Beyond a bound, the model predicts only that the outcome is censored there.
        value = low.double()
        for bound, beyond in zip(
            self.head.bounds, beyond_bounds(low, self.head.bounds, 0.0), strict=True
        ):
            value = value if bound is None else value.masked_fill(beyond, bound)
        self._add_to_mean("test_crps", dist.crps(value), weights, dataloader_idx)
        lower, upper = (dist.icdf(q).float() for q in (0.05, 0.95))
        inside = (lower <= value.float()) & (value.float() <= upper)
        self._add_to_mean("test_coverage_90", inside, weights, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_means()

    def on_test_epoch_end(self) -> None:
        self._log_means()

    def predict_step(
        self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        """``eta``, ``quantiles`` (n, len(quantiles)) and, where it is identified, ``mean`` (n,)."""
        parts = batch if isinstance(batch, list | tuple) else [batch]
        eta = self._eta(parts[0], parts[3] if len(parts) > 3 else None)
        dist = self.head.forward(eta)
        q = torch.tensor(self.quantiles, dtype=torch.float64, device=eta.device)
        result = {"eta": eta, "quantiles": dist.icdf(q[:, None]).T}
        return {**result, "mean": dist.mean} if self.head.has_mean else result

    def configure_optimizers(self) -> Any:
        """AdamW. Only the backbone's weight matrices decay: never a bias, nor the head."""
        trained = [each for each in self.backbone.parameters() if each.requires_grad]
        plain = [each for each in trained if each.ndim < 2] + list(self.head.parameters())
        groups = [
            {"params": [e for e in trained if e.ndim >= 2], "weight_decay": self.weight_decay},
            {"params": plain, "weight_decay": 0.0},
        ]
        optimiser = torch.optim.AdamW(groups, lr=self.lr)
        steps = self.decay_steps
        if steps is None:
            return optimiser
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda step: 0.01 + 0.99 * math.cos(math.pi / 2 * min(1, step / steps)) ** 2
        )
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Lightning does not save this, and dropout and shuffling need it to resume exactly.
        checkpoint[_RANDOM_STATE] = {"cpu": torch.get_rng_state()}
        if self.device.type == "cuda":
            checkpoint[_RANDOM_STATE]["cuda"] = torch.cuda.get_rng_state(self.device)

    def on_fit_start(self) -> None:
        # Not at the epoch's start: by then the loader has drawn its seed.
        states, self._random_state = self._random_state, {}
        if "cpu" in states:
            torch.set_rng_state(states["cpu"].cpu())
        if "cuda" in states and self.device.type == "cuda":
            torch.cuda.set_rng_state(states["cuda"].cpu(), self.device)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._fitting:
            self._random_state = checkpoint.get(_RANDOM_STATE, {})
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

    def _eta(self, x: Any, offset: Tensor | None) -> Tensor:
        eta: Tensor = self.backbone(x)
        if offset is None:
            return eta
        eta = eta.reshape(len(eta), -1)
        shift = eta[:, 0] + as_vector(offset, "offset", len(eta))
        return torch.cat([shift[:, None], eta[:, 1:]], 1)

    def _add_to_mean(self, name: str, values: Tensor, weights: Tensor | None, loader: int) -> None:
        name = name if loader == 0 else f"{name}_{loader}"
        weights = torch.ones_like(values, dtype=torch.float64) if weights is None else weights
        sums = torch.stack([(values.double() * weights).sum(), weights.double().sum()])
        self._sums[name] = self._sums[name] + sums if name in self._sums else sums

    def _log_means(self) -> None:
        """Means over all rows of the epoch, however batches and processes shared the weight."""
        for name, sums in self._sums.items():
            total, weight = self.trainer.strategy.reduce(sums, reduce_op="sum")
            self.log(name, total / weight, prog_bar=True, sync_dist=True)
        self._sums.clear()


def _unpack(batch: Sequence[Any]) -> tuple[Any, Outcome, Tensor | None, Tensor | None]:
    if not isinstance(batch, list | tuple) or not 2 <= len(batch) <= 4:
        raise ValueError("batch must be (x, y), (x, y, weights) or (x, y, weights, offset).")
    x, y, weights, offset = (*batch, None, None)[:4]
    y = as_outcome_rows(y)
    return x, y, None if weights is None else as_vector(weights, "weights", len(y)), offset


class CPMModule(BaseModule):
    """A backbone that gives eta, and a head that makes it a distribution.

    Batches are ``(x, y)``, ``(x, y, weights)`` or ``(x, y, weights, offset)``, where y (n,) may
    be ``Censored``. It logs ``train_nll``, ``val_nll`` and ``test_nll``, and for plain outcomes
    ``test_crps`` and ``test_coverage_90``.

    Args:
        backbone: x -> eta, (n,) or (n, head.in_features).
        head: Any :class:`~torchcpm.Head`. ``load_from_checkpoint`` rebuilds it if left out.
        lr, weight_decay: For AdamW.
        decay_steps: Lower the learning rate along a cosine over this many steps.
        quantiles: The probabilities at which ``predict_step`` reports.

    Example:
        >>> from torchcpm.lightning import CPMModule
        >>> head = torchcpm.CPMHead.from_outcomes([1.0, 2.0, 5.0])
        >>> CPMModule(torch.nn.Linear(3, 1), head)(torch.ones(4, 3)).mean.shape
        torch.Size([4])
    """

    def __init__(
        self,
        backbone: nn.Module,
        head: Head | None = None,
        lr: float = 3e-3,
        weight_decay: float = 0.01,
        decay_steps: int | None = None,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    ) -> None:
        super().__init__(lr, weight_decay, decay_steps, quantiles)
        self.save_hyperparameters(
            {
                "lr": float(lr),
                "weight_decay": float(weight_decay),
                "decay_steps": None if decay_steps is None else int(decay_steps),
                "quantiles": self.quantiles,
            }
        )
        self.backbone = backbone
        if head is not None:
            self.head = head

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if not hasattr(self, "head"):
            raise ValueError("head is missing. Pass one, such as CPMHead.from_outcomes(y).")
