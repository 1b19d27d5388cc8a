"""Train a network on each fold's complement, and predict the rows that it did not see."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext

import torch
from torch import Tensor, nn
from tqdm.auto import trange

from torchcpm.backend import spans
from torchcpm.partial.folds import Folds
from torchcpm.partial.learners import Learner
from torchcpm.tabular.training import scheduled_optimiser

_CHECKS, _PATIENCE, _CHECKED_ROWS = 20, 4, 2000
_GATE_EVERY = 4
_OWN_RATE = 0.02
_BLOCK = 512

# From outputs (members, n, outputs) for rows (members, n) to their losses (members, n).
Loss = Callable[[Tensor, Tensor], Tensor]


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the host and one device, and restore both afterwards. ``torch.manual_seed`` would
    seed every GPU. A user's backbone draws from these, so a generator of our own would not do.
    """
    with ExitStack() as restore:
        restore.callback(torch.set_rng_state, torch.get_rng_state())
        if device.type != "cpu":
            backend = torch.get_device_module(device)
            restore.callback(backend.set_rng_state, backend.get_rng_state(device), device)
            fresh = torch.Generator(device).manual_seed(int(seed))
            backend.set_rng_state(fresh.get_state(), device)
        torch.default_generator.manual_seed(int(seed))
        # New layers then take their first weights from the host, whatever the default device.
        with torch.device("cpu") if torch.get_default_device().type != "cpu" else nullcontext():
            yield


class CrossFit:
    """The rows on one device, and how long to train on them."""

    def __init__(self, inputs: Tensor, folds: Folds, steps: int | None, progress: bool) -> None:
        self.inputs, self.folds, self.progress = inputs, folds, progress
        rows, self.device = len(inputs), folds.held.device
        self.batch_size = min(256, max(64, rows // 50))
        self.steps = steps or min(400 + rows // 10, 6000)

    def __call__(
        self, learner: Learner, loss: Loss, own: Iterable[nn.Parameter], weights: Tensor, title: str
    ) -> Tensor:
        """Each row's outputs (n, outputs). ``own`` are the loss's own parameters.

        All members stop at one step. That one number is all that the held-out rows choose, with
        the gates of any lookups, so they stay as good as unseen.
        """
        own = list(own)
        groups = [*learner.parameter_groups(), {"params": own, "weight_decay": 0, "lr": _OWN_RATE}]
        optimiser, schedule = scheduled_optimiser(groups, learner.rate, self.steps)
        average, best, least, misses = copy.deepcopy(learner).eval(), None, math.inf, 0
        training, held_out = (
            self._sampler(weights * marks) for marks in (~self.folds.held, self.folds.held)
        )
        checks = {math.ceil(self.steps * (i / _CHECKS) ** 1.5) for i in range(1, _CHECKS + 1)}
        checked, real = self.folds.padded(_CHECKED_ROWS)
        learner.train()
        for step in trange(1, self.steps + 1, desc=title, unit=" steps", disable=not self.progress):
            optimiser.zero_grad()
            rows = training()
            loss(learner(self._take(rows)), rows).mean().backward()
            if learner.has_gates and step % _GATE_EVERY == 0:
                rows = held_out()
                pull = loss(learner(self._take(rows), held_out=True), rows).mean()
                pull.backward(inputs=list(learner.parameters()))
            nn.utils.clip_grad_norm_(learner.parameters(), 2 / len(rows) ** 0.5)
            optimiser.step()
            schedule.step()
            with torch.no_grad():
                _follow(average, learner, 10 / (step + 9))
                if step in checks:
                    losses = loss(
                        self._pooled(self._predict(average, checked), checked, real), checked
                    )
                    score = float((losses * weights[checked])[real].mean())
                    misses = 0 if score < least else misses + (step > self.steps // 8)
                    if score < least:
                        least, best = score, copy.deepcopy(average)
            if misses >= _PATIENCE:
                break
        if best is None:
            raise ValueError(
                f"{title}: the network's loss was never finite. Look for missing or huge values "
                "in z, and check the backbone."
            )
        with torch.no_grad():
            rows, real = self.folds.padded()
            return self._by_row(self._predict(best, rows), rows, real)

    def _sampler(self, weights: Tensor) -> Callable[[], Tensor]:
        """Draws rows in proportion to each member's weights (members, n)."""
        chances = (weights.cumsum(1) / weights.sum(1, keepdim=True)).contiguous()

        def draw() -> Tensor:
            uniform = 1 - torch.rand(
                len(chances), self.batch_size, dtype=chances.dtype, device="cpu"
            )
            return torch.searchsorted(chances, uniform.to(self.device) * chances[:, -1:])

        return draw

    def _take(self, rows: Tensor) -> Tensor:
        """Large inputs may stay where they are, and come over a batch at a time."""
        return self.inputs[rows.to(self.inputs.device)].to(self.device)

    def _predict(self, learner: Learner, rows: Tensor) -> Tensor:
        parts = [learner(self._take(rows[:, block])) for block in spans(rows.shape[1], _BLOCK)]
        return torch.cat(parts, 1)

    def _by_row(self, outputs: Tensor, rows: Tensor, real: Tensor) -> Tensor:
        """(n, outputs): the mean over the members that held each row out."""
        totals = outputs.new_zeros(len(self.inputs), outputs.shape[2])
        counts = torch.bincount(rows[real], minlength=len(totals)).clamp(min=1)
        return totals.index_add_(0, rows[real], outputs[real]) / counts[:, None]

    def _pooled(self, outputs: Tensor, rows: Tensor, real: Tensor) -> Tensor:
        return self._by_row(outputs, rows, real)[rows]


def _follow(average: nn.Module, current: nn.Module, share: float) -> None:
    """A running average of the weights is as good as a finished run at any step."""
    for mean, weight in zip(average.parameters(), current.parameters(), strict=True):
        if weight.requires_grad:
            mean.lerp_(weight, share)
    for kept, buffer in zip(average.buffers(), current.buffers(), strict=True):
        kept.copy_(buffer)
