"""The one training loop, which the model for tables and the cross-fitted networks share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import nn
from tqdm.auto import trange

# Held-out rows move the gates of the lookups once in so many steps.
GATE_EVERY = 4


class Schedule(torch.optim.lr_scheduler.LambdaLR):
    """Each rate is ``share(steps done)`` of its first one.

    A group that is added later, as when a backbone is unfrozen, keeps whatever rate it is given
    and changes in proportion from there.
    """

    def __init__(self, optimiser: torch.optim.Optimizer, share: Callable[[int], float]) -> None:
        super().__init__(optimiser, share)

    def get_lr(self) -> list[Any]:
        share = self.lr_lambdas[0]
        now, before = share(self.last_epoch), share(max(0, self.last_epoch - 1))
        joined = self.optimizer.param_groups[len(self.base_lrs) :]
        return [rate * now for rate in self.base_lrs] + [
            group["lr"] * (now / before if before else 0.0) for group in joined
        ]


def scheduled_optimiser(
    groups: list[dict[str, Any]], rate: float, steps: int
) -> tuple[torch.optim.Optimizer, Schedule]:
    """AdamW, with a short warm-up and a cosine decay."""
    fused = groups[0]["params"][0].device.type == "cpu"
    optimiser = torch.optim.AdamW(groups, rate, betas=(0.9, 0.99), fused=fused or None)

    def share(done: int) -> float:
        return min(1, (done + 1) / 30) * (1 + math.cos(math.pi * min(1, done / steps))) / 2

    return optimiser, Schedule(optimiser, share)


def no_progress() -> dict[str, Any]:
    """The ``step``, the ``best_step`` with its ``best_nll``, and the ``misses`` since."""
    return {"step": 0, "best_step": 0, "best_nll": math.inf, "misses": 0}


class Loop(ABC):
    """Train ``current``, follow it with a running ``average``, and stop early on held-out rows.

    :meth:`run` is the whole loop. Lightning instead calls its parts, step by step.

    Attributes:
        checks: How often the held-out rows are scored; more often early on.
        patience: How many checks in a row may find no improvement.
        slack: A check keeps the weights if its loss is within this share of the best.
        settled: Up to this step, a check that finds no improvement says nothing.
    """

    checks: ClassVar[int]
    patience: ClassVar[int]
    slack: ClassVar[float] = 0.0

    def __init__(
        self,
        current: nn.Module,
        average: nn.Module,
        steps: int,
        settled: int,
        progress: dict[str, Any],
    ) -> None:
        self._current = current
        self._average = average
        self.steps = steps
        self.settled = settled
        self.progress = progress
        self._checked = {
            math.ceil(steps * (i / self.checks) ** 1.5) for i in range(1, self.checks + 1)
        }

    @abstractmethod
    def backward(self) -> None:
        """Find the next step's gradients."""

    @abstractmethod
    def clip(self) -> None: ...

    @abstractmethod
    def held_out_loss(self) -> float:
        """That of the average."""

    @abstractmethod
    def keep(self) -> None:
        """Make the average, as it was just scored, the result."""

    def averaging_rate(self, step: int) -> float:
        return 10 / (step + 9)

    @property
    def finished(self) -> bool:
        return bool(self.progress["step"] >= self.steps or self.progress["misses"] >= self.patience)

    @torch.no_grad()
    def after_step(self) -> None:
        progress = self.progress
        step = progress["step"] = progress["step"] + 1
        _follow(self._average, self._current, self.averaging_rate(step))
        if step not in self._checked:
            return
        nll = self.held_out_loss()
        progress["misses"] += step > self.settled
        if nll < progress["best_nll"]:
            progress.update(best_nll=nll, misses=0)
        if nll <= progress["best_nll"] + self.slack * abs(progress["best_nll"]):
            progress["best_step"] = step
            self.keep()

    def run(
        self, optimiser: torch.optim.Optimizer, schedule: Schedule, title: str, show: bool
    ) -> None:
        with trange(self.steps, desc=title, unit=" steps", disable=not show) as bar:
            for _ in bar:
                optimiser.zero_grad()
                self.backward()
                self.clip()
                optimiser.step()
                schedule.step()
                self.after_step()
                bar.set_postfix_str(self.status(), refresh=False)
                if self.finished:
                    break

    def status(self) -> str:
        return f"held-out loss {self.progress['best_nll']:.3f}"


def _follow(average: nn.Module, current: nn.Module, rate: float) -> None:
    """A running average of the weights is as good as a finished run at any step."""
    for mean, weight in zip(average.parameters(), current.parameters(), strict=True):
        if weight.requires_grad:
            mean.lerp_(weight, rate)
    for kept, buffer in zip(average.buffers(), current.buffers(), strict=True):
        kept.copy_(buffer)
