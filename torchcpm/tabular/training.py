"""Train an ensemble whose members each hold out different rows to stop and calibrate on."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.heads import SmoothCPMHead
from torchcpm.outcomes import Outcome
from torchcpm.tabular.members import Members

_CHECKS = 40
_PATIENCE = 12
_WIDENINGS = (-0.3, -0.15, 0.0, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)
# Members disagree, which widens their mixture, so it needs less widening than each member does.
_SHARE_OF_WIDENING = 0.75


class Schedule(NamedTuple):
    steps: int
    batch_size: int
    learning_rate: float
    dropout: float
    validation_fraction: float


class Trained(NamedTuple):
    """``log_widening`` is added to every member's log scale."""

    network: Members
    log_widening: float
    steps: int
    validation_nll: float


@torch.enable_grad()
def train(
    network: Members,
    head: SmoothCPMHead,
    X: Tensor,
    y: Outcome,
    schedule: Schedule,
    generator: torch.Generator,
) -> Trained:
    members, device = len(network.frequencies), X.device
    held_out, seen = _folds(len(X), members, schedule.validation_fraction, generator)
    groups = [
        {"params": list(network.weights), "weight_decay": 0.05},
        {"params": [*network.biases, network.frequencies], "weight_decay": 0.0},
    ]
    optimiser = torch.optim.AdamW(groups, schedule.learning_rate, betas=(0.9, 0.99), fused=True)
    average = copy.deepcopy(network).requires_grad_(False)
    pairs = list(zip(average.parameters(), network.parameters(), strict=True))
    checks = {math.ceil(schedule.steps * (i / _CHECKS) ** 1.5) for i in range(1, _CHECKS + 1)}
    best, checks_since_best = Trained(copy.deepcopy(average), 0.0, 0, math.inf), 0
    for step in range(1, schedule.steps + 1):
        rate = min(1, step / 30) * (1 + math.cos(math.pi * (step - 1) / schedule.steps)) / 2
        for group in optimiser.param_groups:
            group["lr"] = schedule.learning_rate * rate
        shape = (members, schedule.batch_size)
        rows = seen.gather(
            1, torch.randint(seen.shape[1], shape, generator=generator, device=device)
        )
        eta = network(X[rows], schedule.dropout, generator)
        loss = head.nll(eta.flatten(0, 1), y[rows.flatten()])
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 2 / members, foreach=True)
        optimiser.step()
        # A running average of the weights is as good as a finished run at any step.
        with torch.no_grad():
            for mean, current in pairs:
                mean.lerp_(current, 10 / (step + 9) if step < 2000 else 0.005)
        if step in checks:
            nll, widening = _validate(average, head, X[held_out], y[held_out.flatten()])
            checks_since_best += 1
            if nll < best.validation_nll:
                best = Trained(copy.deepcopy(average), _SHARE_OF_WIDENING * widening, step, nll)
                checks_since_best = 0
            if checks_since_best >= _PATIENCE:
                break
    return best


def _folds(
    rows: int, members: int, fraction: float, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Each member's held-out rows and training rows."""
    size = min(max(1, round(fraction * rows)), 1000, rows - 1)
    shuffled = torch.randperm(rows, generator=generator, device=generator.device)
    turned = torch.stack([shuffled.roll(-member * size) for member in range(members)])
    return turned[:, :size], turned[:, size:]


@torch.no_grad()
def _validate(network: Members, head: SmoothCPMHead, X: Tensor, y: Outcome) -> tuple[float, float]:
    """The best held-out loss over widenings of the scale, and the widening that gives it."""
    eta = network(X).flatten(0, 1)
    scores = []
    for widening in _WIDENINGS:
        widened = eta.clone()
        widened[:, 1] += widening
        losses = head.nll(widened, y, reduction="none")
        # The other members cover for one member's rare blunder, so it counts only so far.
        scores.append(losses.clamp(max=losses.median() + 8).mean())
    nll, index = torch.stack(scores).nan_to_num(math.inf).min(0)
    return float(nll), _WIDENINGS[int(index)]
