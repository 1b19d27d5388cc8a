"""Several small networks for tables, evaluated together by batched matrix products."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torchcpm.tabular.features import Layout

_FREQUENCIES = 4
_FREQUENCY_SPREAD = 1.5
_LOOKUP_WIDTH = 4
_CLOSED_GATE = -3.0
_GATE_RATE = 0.025
_TABLE_SPEED = 3.0
# Limits, in log units, on how far a network may rescale the distribution or one piece of A.
_SCALE_LIMIT = 10.0
_SHAPE_LIMIT = 6.0


class Members(nn.Module):
    """(members, n, inputs) -> (members, n, outputs): a shift, a log scale and A's shape.

    Each number also enters through a few sines of learnt frequency, with which a small network
    can follow fine detail. Each lookup passes through a gate, which only held-out rows may move:
    training rows would open them all. ``shape_gain`` slows the part of the shape that depends on x.
    """

    gains: Tensor
    limits: Tensor

    def __init__(
        self,
        members: int,
        layout: Layout,
        hidden: Sequence[int],
        outputs: int,
        shape_gain: float,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        numbers, flags, lookups = layout
        self.widths = [numbers, flags, len(lookups)]
        sines = 2 * _FREQUENCIES * numbers

        def normal(*shape: int) -> Tensor:
            return torch.randn(
                shape, generator=generator, dtype=torch.float32, device=generator.device
            )

        sizes = [numbers + sines + flags, *hidden, outputs]
        weights = [normal(members, a, b) / a**0.5 for a, b in pairwise(sizes)]
        looked_up = normal(members, _LOOKUP_WIDTH * len(lookups), sizes[1]) / sizes[0] ** 0.5
        weights[0] = torch.cat([weights[0], looked_up], 1)
        weights[-1] *= 0.05
        # The plain numbers lead at first, so that stopping early gives a smooth fit.
        weights[0][:, :numbers] *= 2
        weights[0][:, numbers : numbers + sines] *= 0.2
        self.weights = nn.ParameterList(weights)
        self.biases = nn.ParameterList(w.new_zeros(members, 1, w.shape[2]) for w in weights)
        self.frequencies = nn.Parameter(
            normal(members, 1, numbers, _FREQUENCIES) * _FREQUENCY_SPREAD
        )
        # Each table has a spare row at each end: for no position, and for the last one's neighbour.
        *starts, rows = accumulate((size + 2 for size in lookups), initial=0)
        self.tables = nn.Parameter(normal(members, rows, _LOOKUP_WIDTH))
        self.gates = nn.Parameter(weights[0].new_full((len(lookups), 1), _CLOSED_GATE))
        self._starts = [[member * rows + start for start in starts] for member in range(members)]
        gains = weights[0].new_full((outputs,), shape_gain)
        limits = weights[0].new_full((outputs,), _SHAPE_LIMIT)
        gains[:2], limits[0], limits[1] = 1, 1e3, _SCALE_LIMIT
        self.register_buffer("gains", gains)
        self.register_buffer("limits", limits)

    def __len__(self) -> int:
        return len(self.tables)

    def parameter_groups(self, rate: float) -> list[dict[str, Any]]:
        return [
            {"params": list(self.weights), "weight_decay": 0.05},
            {"params": [self.tables], "weight_decay": 0.05, "lr": _TABLE_SPEED * rate},
            {"params": [*self.biases, self.frequencies], "weight_decay": 0.0},
            {"params": [self.gates], "weight_decay": 0.0, "lr": _GATE_RATE},
        ]

    def forward(
        self,
        inputs: Tensor,
        dropout: float = 0.0,
        generator: torch.Generator | None = None,
        held_out: bool = False,
    ) -> Tensor:
        """The gradient reaches the gates if the rows are ``held_out``, and otherwise the rest."""

        def own(parameter: Tensor) -> Tensor:
            return parameter.detach() if held_out else parameter

        numbers, flags, positions = inputs.to(self.gates.dtype).split(self.widths, -1)
        angles = (numbers[..., None] * own(self.frequencies)).flatten(2)
        gates = 2 * (self.gates if held_out else self.gates.detach()).sigmoid()
        vectors = self._look_up(own(self.tables), positions) * gates
        x = torch.cat(
            [numbers, 0.5 * angles.sin(), 0.5 * angles.cos(), flags, vectors.flatten(2)], -1
        )
        *layers, (last_weight, last_bias) = zip(
            map(own, self.weights), map(own, self.biases), strict=True
        )
        for weight, bias in layers:
            x = nn.functional.silu(torch.baddbmm(bias, x, weight))
            if dropout:
                # Members see different rows, so they can share one mask.
                noise = torch.rand(x.shape[1:], generator=generator, dtype=x.dtype, device=x.device)
                x = x * noise.gt_(dropout).div_(1 - dropout)
        out = torch.baddbmm(
            3 * last_bias / self.limits, x, last_weight * (self.gains / self.limits)
        )
        return out.tanh() * self.limits

    def _look_up(self, tables: Tensor, positions: Tensor) -> Tensor:
        """(members, n, lookups, width), interpolated between a table's rows."""
        starts = torch.tensor(self._starts, dtype=torch.int64, device=positions.device)
        below = positions.long()
        rows, flat = (below + starts[:, None]).flatten(), tables.flatten(0, 1)
        lower, upper = (
            flat.index_select(0, at).view(*below.shape, _LOOKUP_WIDTH) for at in (rows, rows + 1)
        )
        return (
            lower.lerp(upper, (positions - below).to(lower.dtype)[..., None])
            * (positions > 0)[..., None]
        )
