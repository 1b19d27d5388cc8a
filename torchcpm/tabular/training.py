"""Train an ensemble whose members each hold out different rows to tune, stop and calibrate on.

``Training`` is the whole schedule. A plain loop and Lightning each drive it, step by step.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import trange

from torchcpm.backend import spans
from torchcpm.heads import Head
from torchcpm.outcomes import as_outcome
from torchcpm.tabular.model import Ensemble, TableModel, recalibrated
from torchcpm.tabular.options import Options
from torchcpm.tabular.rows import Rows
from torchcpm.tabular.schedule import Schedule

_CHECKS = 40
_PATIENCE = 12
_SLACK = 0.06
# Before this step, a check that finds no improvement says nothing.
_SETTLED = 60
_GATE_EVERY = 4
_WIDENINGS = (-0.3, -0.15, 0.0, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.4)
# Members disagree, which widens their mixture, so it needs less widening than each member does.
_SHARE_OF_WIDENING = 0.75
# The other members cover for one member's rare blunder, so it counts only so far.
_WORST_LOSS = 8.0


def scheduled_optimiser(
    groups: list[dict[str, Any]], rate: float, steps: int
) -> tuple[torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler]:
    """AdamW, with a short warm-up and a cosine decay."""
    fused = groups[0]["params"][0].device.type == "cpu"
    optimiser = torch.optim.AdamW(groups, rate, betas=(0.9, 0.99), fused=fused or None)

    def share(done: int) -> float:
        return min(1, (done + 1) / 30) * (1 + math.cos(math.pi * min(1, done / steps))) / 2

    return optimiser, Schedule(optimiser, share)


class Training(nn.Module):
    """The weights being trained and their running average.

    Attributes:
        progress: The ``step``, the ``best_step`` with its ``best_nll``, and the ``misses`` since.
    """

    def __init__(self, network: Ensemble, options: Options, seed: int) -> None:
        super().__init__()
        self.options, self.seed = options, seed
        self.average = copy.deepcopy(network.members).float()
        self.current = copy.deepcopy(self.average).requires_grad_(True)
        self.progress = {"step": 0, "best_step": 0, "best_nll": math.inf, "misses": 0}

    def plan(self, rows: int) -> None:
        # From 3,000 rows the batch grows with the table, so the steps need not until it stops.
        steps = min(10 * rows, 3000 + rows // 8, max(3375, 1500 + rows // 8), 20_000)
        self.steps = int(self.options.max_steps or steps)
        self.batch_size = int(self.options.batch_size or min(rows, 256, max(64, rows // 50)))

    def optimiser(self) -> tuple[torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler]:
        rate = float(self.options.learning_rate)
        return scheduled_optimiser(self.current.parameter_groups(rate), rate, self.steps)

    @property
    def finished(self) -> bool:
        return self.progress["step"] >= self.steps or self.progress["misses"] >= _PATIENCE


class Run:
    """A training's rows, on its device. Each process draws its own batches from all of them.

    Whenever the held-out loss improves, the averaged weights are copied into ``best``.
    """

    def __init__(
        self, training: Training, head: Head, best: Ensemble, rows: Rows, rank: int = 0
    ) -> None:
        self.training, self.head, self.best, self.rank = training, head, best, rank
        options, device = training.options, training.current.gates.device
        generator = torch.Generator("cpu").manual_seed(training.seed)
        folds = rows.folds(len(training.current), options.validation_fraction, generator)
        assert rows.weights is not None
        # Rows are drawn in proportion to their weights, so the weights' scale changes nothing.
        self._chances = [
            (rows.weights[fold].cumsum(1) / rows.weights[fold].sum(1, keepdim=True))
            .float()
            .to(device)
            for fold in folds
        ]
        self._folds = [fold.to(device) for fold in folds]
        y = as_outcome(rows.y, widest=head.compute_dtype)
        self.rows = rows._replace(y=y, weights=rows.weights / rows.weights.mean()).to(device)
        # A mass and a density differ by the outcome's unit, so blunders are measured from this.
        with torch.no_grad():
            nothing = self.rows.x.new_zeros(1, head.in_features)
            parts = [self.rows.y[block] for block in spans(len(rows.x), 2**14)]
            each = [head.nll(nothing.expand(len(y), -1), y, reduction="none") for y in parts]
        self._marginal = torch.cat(each)
        self._generator = torch.Generator(device)
        self._checks = {
            math.ceil(training.steps * (i / _CHECKS) ** 1.5) for i in range(1, _CHECKS + 1)
        }

    def loss(self, batch: int = 0) -> Tensor:
        """The next step's loss. Its gradient also holds the held-out rows' pull on the gates.

        A step that accumulates gradients numbers its batches, so that they differ.
        """
        training, step = self.training, int(self.training.progress["step"]) + 1
        # Seeding by step lets a resumed run draw the batches that an unbroken one would.
        self._generator.manual_seed((hash((training.seed, self.rank, step)) + batch) % 2**63)
        network, rows = training.current, self._draw(held_out=False)
        eta = network(self.rows.x[rows], training.options.dropout, self._generator)
        loss, pull = self._losses(eta, rows).mean(), 0 * network.gates.sum()
        if len(network.gates) and step % _GATE_EVERY == 0:
            rows = self._draw(held_out=True)
            pull = self._capped_losses(network(self.rows.x[rows], held_out=True), rows).mean()
        return loss + (pull - pull.detach())

    def clip(self) -> None:
        network = self.training.current
        weights = [each for each in network.parameters() if each is not network.gates]
        nn.utils.clip_grad_norm_(weights, 2 / len(network))

    @torch.no_grad()
    def after_step(self) -> None:
        training, progress = self.training, self.training.progress
        step = progress["step"] = progress["step"] + 1
        # A running average of the weights is as good as a finished run at any step.
        for mean, current in zip(
            training.average.parameters(), training.current.parameters(), strict=True
        ):
            mean.lerp_(current, 10 / (step + 9) if step < 2000 else 0.005)
        if step in self._checks:
            nll, calibration = self._validate()
            progress["misses"] += step > _SETTLED
            if nll < progress["best_nll"]:
                progress.update(best_nll=nll, misses=0)
            # A mixture gains from training on after its members stop improving.
            if nll <= progress["best_nll"] + _SLACK * abs(progress["best_nll"]):
                progress["best_step"] = step
                self.best.members.load_state_dict(training.average.state_dict())
                self.best.calibration.copy_(calibration)

    def _draw(self, held_out: bool) -> Tensor:
        fold, chances = self._folds[not held_out], self._chances[not held_out]
        shape = (len(fold), self.training.batch_size)
        uniform = torch.rand(
            shape, generator=self._generator, dtype=torch.float32, device=fold.device
        )
        chosen = torch.searchsorted(chances, uniform).clamp_(max=fold.shape[1] - 1)
        return fold.gather(1, chosen)

    def _losses(self, eta: Tensor, rows: Tensor) -> Tensor:
        if self.rows.offset is not None:
            eta = torch.cat([eta[..., :1] + self.rows.offset[rows][..., None], eta[..., 1:]], -1)
        return self.head.nll(eta, self.rows.y[rows], reduction="none")

    def _capped_losses(self, eta: Tensor, rows: Tensor) -> Tensor:
        losses, marginal = self._losses(eta, rows), self._marginal[rows]
        excess = (losses.detach() - marginal).flatten().sort().values
        return (losses - marginal).clamp(max=excess[len(excess) // 2] + _WORST_LOSS)

    def _validate(self) -> tuple[float, Tensor]:
        """The least held-out loss, less the marginal's, and the calibration for the mixture."""
        rows = self._folds[0]
        assert self.rows.weights is not None
        eta, weights = self.training.average(self.rows.x[rows]), self.rows.weights[rows]
        widenings = eta.new_tensor(_WIDENINGS)
        scores = [
            (self._capped_losses(recalibrated(eta, each), rows) * weights).sum()
            for each in self._calibrations(eta, widenings)
        ]
        nll, index = (torch.stack(scores) / weights.sum()).nan_to_num(math.inf).min(0)
        return float(nll), self._calibrations(eta, _SHARE_OF_WIDENING * widenings)[index]

    def _calibrations(self, eta: Tensor, widenings: Tensor) -> Tensor:
        """Widen the noise and shrink all to match, or the tails and a skewed mean would swell."""
        quartiles = self.head.link.icdf(eta.new_tensor([0.25, 0.75]))
        noise = (quartiles.diff() / 1.35 * eta[..., 1].mean().exp()).square()
        signal, centre = torch.var_mean(eta[..., 0], correction=0)
        factor = ((signal + noise) / (signal + noise * (2 * widenings).exp())).sqrt()
        return torch.stack([factor, (1 - factor) * centre, widenings + factor.log()], 1)


@torch.inference_mode(False)
@torch.enable_grad()
def train(
    model: TableModel, rows: Rows, options: Options, seed: int, progress: bool
) -> dict[str, Any]:
    """The plain loop. Returns the training's ``progress``."""
    training = Training(model.network, options, seed)
    training.plan(len(rows.x))
    run, (optimiser, schedule) = (
        Run(training, model.head, model.network, rows),
        training.optimiser(),
    )
    with trange(training.steps, desc="Training", unit=" steps", disable=not progress) as bar:
        for _ in bar:
            optimiser.zero_grad()
            run.loss().backward()
            run.clip()
            optimiser.step()
            schedule.step()
            run.after_step()
            bar.set_postfix_str(
                f"held-out gain {-training.progress['best_nll']:.3f}", refresh=False
            )
            if training.finished:
                break
    return training.progress
