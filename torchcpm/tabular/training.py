"""Train an ensemble whose members each hold out different rows to tune, stop and calibrate on.

``Training`` is the state that a checkpoint holds, and ``Run`` takes its steps.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchcpm.backend import spans, without_autocast
from torchcpm.heads import Head
from torchcpm.outcomes import as_outcome
from torchcpm.tabular.loop import GATE_EVERY, Loop, Schedule, no_progress, scheduled_optimiser
from torchcpm.tabular.model import Ensemble, TableModel, recalibrated
from torchcpm.tabular.options import Options
from torchcpm.tabular.rows import Rows

_SETTLED = 60
_WIDENINGS = (-0.3, -0.15, 0.0, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.4)
# Members disagree, which widens their mixture, so it needs less widening than each member does.
_SHARE_OF_WIDENING = 0.75
# The other members cover for one member's rare blunder, so it counts only so far.
_WORST_LOSS = 8.0


class Training(nn.Module):
    """The weights being trained and their running average, and the ``progress`` so far."""

    def __init__(self, network: Ensemble, options: Options, seed: int) -> None:
        super().__init__()
        self.options = options
        self.seed = seed
        self.average = copy.deepcopy(network.members).float()
        self.current = copy.deepcopy(self.average).requires_grad_(True)
        self.progress = no_progress()

    def plan(self, rows: int) -> None:
        # From 3,000 rows the batch grows with the table, so the steps need not until it stops.
        steps = min(10 * rows, 3000 + rows // 8, max(3375, 1500 + rows // 8), 20_000)
        self.steps = int(self.options.max_steps or steps)
        self.batch_size = int(self.options.batch_size or min(rows, 256, max(64, rows // 50)))

    def optimiser(self) -> tuple[torch.optim.Optimizer, Schedule]:
        rate = float(self.options.learning_rate)
        return scheduled_optimiser(self.current.parameter_groups(rate), rate, self.steps)


class Run(Loop):
    """A training's rows, on its device. Each process draws its own batches from all of them.

    Whenever the held-out loss improves, the averaged weights are copied into ``best``.
    """

    checks = 40
    patience = 12
    # A mixture gains from training on after its members stop improving.
    slack = 0.06

    def __init__(
        self, training: Training, head: Head, best: Ensemble, rows: Rows, rank: int = 0
    ) -> None:
        super().__init__(
            training.current, training.average, training.steps, _SETTLED, training.progress
        )
        self.training = training
        self.head = head
        self.best = best
        self.rank = rank
        options = training.options
        device = training.current.gates.device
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

    def loss(self, batch: int = 0) -> Tensor:
        """The next step's loss. Its gradient also holds the held-out rows' pull on the gates.

        A step that accumulates gradients numbers its batches, so that they differ.
        """
        training = self.training
        step = int(self.progress["step"]) + 1
        # Seeding by step lets a resumed run draw the batches that an unbroken one would.
        self._generator.manual_seed((hash((training.seed, self.rank, step)) + batch) % 2**63)
        network = training.current
        rows = self._draw(held_out=False)
        eta = network(self.rows.x[rows], training.options.dropout, self._generator)
        loss = self._losses(eta, rows).mean()
        pull = 0 * network.gates.sum()
        if len(network.gates) and step % GATE_EVERY == 0:
            rows = self._draw(held_out=True)
            pull = self._capped_losses(network(self.rows.x[rows], held_out=True), rows).mean()
        return loss + (pull - pull.detach())

    def backward(self) -> None:
        self.loss().backward()

    def clip(self) -> None:
        network = self.training.current
        weights = [each for each in network.parameters() if each is not network.gates]
        nn.utils.clip_grad_norm_(weights, 2 / len(network))

    def averaging_rate(self, step: int) -> float:
        return super().averaging_rate(step) if step < 2000 else 0.005

    def held_out_loss(self) -> float:
        nll, self._calibration = self._validate()
        return nll

    def keep(self) -> None:
        self.best.members.load_state_dict(self.training.average.state_dict())
        self.best.calibration.copy_(self._calibration)

    def status(self) -> str:
        return f"held-out gain {-self.progress['best_nll']:.3f}"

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
    with without_autocast(model.network.calibration.device):
        run = Run(training, model.head, model.network, rows)
        run.run(*training.optimiser(), "Training", progress)
    return training.progress
