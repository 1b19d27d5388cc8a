"""Train a network on each fold's complement, and predict the rows that it did not see."""

import copy
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext

import torch
from torch import Tensor, nn

from torchcpm.backend import spans
from torchcpm.partial.folds import Folds
from torchcpm.partial.learners import Learner
from torchcpm.tabular.loop import GATE_EVERY, Loop, no_progress, scheduled_optimiser

_CHECKED_ROWS = 2000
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
        self.inputs = inputs
        self.folds = folds
        self.progress = progress
        self.device = folds.held.device
        rows = len(inputs)
        self.batch_size = min(256, max(64, rows // 50))
        self.steps = steps or min(400 + rows // 10, 6000)

    def __call__(
        self, learner: Learner, loss: Loss, own: list[nn.Parameter], weights: Tensor, title: str
    ) -> Tensor:
        """Each row's outputs (n, outputs). ``own`` are the loss's own parameters.

        All members stop at one step. That one number is all that the held-out rows choose, with
        the gates of any lookups, so they stay as good as unseen.
        """
        groups = [*learner.parameter_groups(), {"params": own, "weight_decay": 0, "lr": _OWN_RATE}]
        loop = _FoldLoop(self, learner.train(), loss, weights)
        loop.run(*scheduled_optimiser(groups, learner.rate, self.steps), title, self.progress)
        if loop.best is None:
            raise ValueError(
                f"{title}: the network's loss was never finite. Look for missing or huge values "
                "in z, and check the backbone."
            )
        with torch.no_grad():
            return self.predict(loop.best, *self.folds.padded())

    def sampler(self, weights: Tensor) -> Callable[[], Tensor]:
        """Draws rows in proportion to each member's weights (members, n)."""
        chances = (weights.cumsum(1) / weights.sum(1, keepdim=True)).contiguous()

        def draw() -> Tensor:
            uniform = 1 - torch.rand(
                len(chances), self.batch_size, dtype=chances.dtype, device="cpu"
            )
            return torch.searchsorted(chances, uniform.to(self.device) * chances[:, -1:])

        return draw

    def take(self, rows: Tensor) -> Tensor:
        """Large inputs may stay where they are, and come over a batch at a time."""
        return self.inputs[rows.to(self.inputs.device)].to(self.device)

    def predict(self, learner: Learner, rows: Tensor, real: Tensor) -> Tensor:
        """(n, outputs): the mean over the members that held each row out."""
        parts = [learner(self.take(rows[:, block])) for block in spans(rows.shape[1], _BLOCK)]
        outputs = torch.cat(parts, 1)
        totals = outputs.new_zeros(len(self.inputs), outputs.shape[2])
        counts = torch.bincount(rows[real], minlength=len(totals)).clamp(min=1)
        return totals.index_add_(0, rows[real], outputs[real]) / counts[:, None]


class _FoldLoop(Loop):
    checks = 20
    patience = 4

    def __init__(self, rows: CrossFit, learner: Learner, loss: Loss, weights: Tensor) -> None:
        self.learner = learner
        self.average = copy.deepcopy(learner).eval()
        super().__init__(learner, self.average, rows.steps, rows.steps // 8, no_progress())
        self.rows = rows
        self.loss = loss
        self.weights = weights
        self.best: Learner | None = None
        self._draw_training = rows.sampler(weights * ~rows.folds.held)
        self._draw_held_out = rows.sampler(weights * rows.folds.held)
        self._scored = rows.folds.padded(_CHECKED_ROWS)

    def backward(self) -> None:
        batch = self._draw_training()
        self.loss(self.learner(self.rows.take(batch)), batch).mean().backward()
        if self.learner.has_gates and (self.progress["step"] + 1) % GATE_EVERY == 0:
            batch = self._draw_held_out()
            pull = self.loss(self.learner(self.rows.take(batch), held_out=True), batch).mean()
            pull.backward(inputs=list(self.learner.parameters()))

    def clip(self) -> None:
        nn.utils.clip_grad_norm_(self.learner.parameters(), 2 / len(self.rows.folds.held) ** 0.5)

    def held_out_loss(self) -> float:
        scored, real = self._scored
        losses = self.loss(self.rows.predict(self.average, scored, real)[scored], scored)
        return float((losses * self.weights[scored])[real].mean())

    def keep(self) -> None:
        self.best = copy.deepcopy(self.average)
