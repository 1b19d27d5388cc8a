"""The networks that are cross-fitted. Each maps rows (members, n) to (members, n, outputs)."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchcpm.tabular.features import Layout
from torchcpm.tabular.members import Members

_HIDDEN = (64, 64)
_DROPOUT = 0.05
# Slower sines than a predictor's: noise in an adjustment costs more than lost detail.
_SINE_SPEED = 0.5

Backbone = nn.Module | Callable[[], nn.Module]


class Learner(nn.Module, ABC):
    """Attributes:
    rate: The learning rate.
    has_gates: Whether held-out rows should tune it too.
    """

    rate: float
    has_gates = False

    @abstractmethod
    def forward(self, inputs: Tensor, held_out: bool = False) -> Tensor: ...

    @abstractmethod
    def parameter_groups(self) -> list[dict[str, Any]]: ...


class TableLearner(Learner):
    """The networks of the model for tables, each with a linear path beside it."""

    rate = 8e-3

    def __init__(self, members: int, layout: Layout, outputs: int) -> None:
        super().__init__()
        generator = torch.Generator("cpu").manual_seed(int(torch.randint(2**62, (), device="cpu")))
        self.members = Members(members, layout, _HIDDEN, outputs + 1, 1.0, generator)
        # Every output here is a shift, so none has a scale's or a shape's limits.
        self.members.limits[:] = self.members.limits[0]
        self.has_gates = bool(layout.lookups)
        with torch.no_grad():
            self.members.frequencies.mul_(_SINE_SPEED)
        self.linear = nn.Parameter(torch.zeros(members, layout.numbers + layout.flags, outputs))

    def forward(self, inputs: Tensor, held_out: bool = False) -> Tensor:
        dropout = _DROPOUT if self.training and not held_out else 0.0
        deep = self.members(inputs, dropout, held_out=held_out)[..., 1:]
        linear = self.linear.detach() if held_out else self.linear
        return torch.baddbmm(deep, inputs[..., : linear.shape[1]], linear)

    def parameter_groups(self) -> list[dict[str, Any]]:
        own = {"params": [self.linear], "weight_decay": 0.0}
        return [*self.members.parameter_groups(self.rate), own]


class BackboneLearner(Learner):
    """A copy of the user's network for each member, with a linear layer on top."""

    rate = 3e-3

    def __init__(self, members: int, backbone: Backbone, example: Tensor, outputs: int) -> None:
        super().__init__()
        copies = [
            copy.deepcopy(backbone) if isinstance(backbone, nn.Module) else backbone()
            for _ in range(members)
        ]
        if not all(isinstance(each, nn.Module) for each in copies) or copies[0] is copies[1]:
            raise ValueError("backbone must be a Module, or a function that makes a new one.")
        self.copies = nn.ModuleList(copies).to(example.device).eval()
        floats = [each for each in self.copies.parameters() if each.is_floating_point()]
        self._dtype = floats[0].dtype if floats else torch.float32
        with torch.no_grad():
            # This also gives any lazy layers their sizes.
            width = max(self._features(each, example).shape[1] for each in self.copies)
        self.weight = nn.Parameter(torch.randn(members, width, outputs) * 0.3 / width**0.5)
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))

    def forward(self, inputs: Tensor, held_out: bool = False) -> Tensor:
        features = [self._features(each, x) for each, x in zip(self.copies, inputs, strict=True)]
        return torch.baddbmm(self.bias, torch.stack(features), self.weight)

    def parameter_groups(self) -> list[dict[str, Any]]:
        own = [each for each in self.copies.parameters() if each.requires_grad]
        groups: list[dict[str, Any]] = [
            {"params": [self.weight, self.bias], "weight_decay": 0.0, "lr": 1e-2},
            {"params": [each for each in own if each.ndim > 1], "weight_decay": 0.05},
            {"params": [each for each in own if each.ndim <= 1], "weight_decay": 0.0},
        ]
        return [group for group in groups if group["params"]]

    def _features(self, network: nn.Module, x: Tensor) -> Tensor:
        features = network(x.to(self._dtype) if x.is_floating_point() else x)
        if not isinstance(features, Tensor) or features.shape[:1] != x.shape[:1]:
            raise ValueError("backbone must map n rows of z to a tensor (n, features).")
        return features.reshape(len(x), -1).float()
