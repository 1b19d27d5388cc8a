"""The model for tables, as it predicts and as it is saved."""

import os
from typing import Any

import torch
from torch import Tensor, nn

from torchcpm.backend import is_traced, without_autocast
from torchcpm.distributions import CategoryDistribution, EnsembleDistribution, OutcomeDistribution
from torchcpm.heads import Head
from torchcpm.io import archive
from torchcpm.links import Link
from torchcpm.tabular.features import Features
from torchcpm.tabular.head_choice import choose_head
from torchcpm.tabular.members import Members
from torchcpm.tabular.options import Options
from torchcpm.tabular.rows import Rows

KIND = "torchcpm table model"
FORMAT_VERSION = 1
_BLOCK = 4096


class Ensemble(nn.Module):
    """Inputs (n, inputs) -> eta (n, members, outputs), recalibrated."""

    calibration: Tensor

    def __init__(self, members: Members) -> None:
        super().__init__()
        self.members = members.requires_grad_(False)
        self.register_buffer("calibration", members.gains.new_tensor([1.0, 0.0, 0.0]))

    def forward(self, inputs: Tensor) -> Tensor:
        inputs = inputs.to(self.calibration.dtype)
        blocks = [inputs] if is_traced() else inputs.split(_BLOCK)
        with without_autocast(inputs.device):
            parts = [self.members(x.expand(len(self.members), -1, -1)) for x in blocks]
        return recalibrated(torch.cat(parts, 1).transpose(0, 1), self.calibration)


def recalibrated(eta: Tensor, calibration: Tensor) -> Tensor:
    """``calibration`` is a factor and a term for the shift, then a term for the log scale."""
    factor, term, log_widening = calibration
    return torch.cat([factor * eta[..., :1] + term, eta[..., 1:2] + log_widening, eta[..., 2:]], -1)


def mixture(head: Head, eta: Tensor) -> EnsembleDistribution:
    return EnsembleDistribution([head(each) for each in eta.unbind(-2)])


class TableModel(nn.Module):
    """An encoding, an ensemble of networks, and the head whose shift, scale and shape they set.

    Attributes:
        outcome: Its kind: ``"continuous"``, ``"atom"``, ``"counts"`` or ``"ordinal"``.
        labels: An ordinal outcome's categories.
    """

    def __init__(
        self,
        features: Features,
        head: Head,
        members: Members,
        outcome: str,
        labels: list[Any] | None,
    ) -> None:
        super().__init__()
        self.features, self.outcome, self.labels = features, outcome, labels
        self.head, self.network = head.requires_grad_(False), Ensemble(members)

    @classmethod
    def untrained(
        cls,
        features: Features,
        rows: Rows,
        labels: list[Any] | None,
        options: Options,
        seed: int,
        compute_dtype: torch.dtype,
    ) -> "TableModel":
        head, outcome = choose_head(rows, labels, options, compute_dtype)
        # A shape that depends on x needs many rows.
        gain, generator = min(0.3, len(rows.x) / 8000), torch.Generator("cpu").manual_seed(seed)
        sizes = (
            int(options.n_members),
            features.layout,
            [*map(int, options.hidden)],
            head.in_features,
        )
        return cls(features, head, Members(*sizes, gain, generator), outcome, labels)

    def predict_codes(self, table: Any, name: str = "X") -> OutcomeDistribution:
        """As the head sees the outcome: categories are their positions."""
        like = self.network.calibration
        return mixture(
            self.head, self.network(self.features.encode(table, name, like.dtype).to(like.device))
        )

    def predict_distribution(self, table: Any, name: str = "X") -> OutcomeDistribution:
        dist = self.predict_codes(table, name)
        return dist if self.labels is None else CategoryDistribution(dist, self.labels)

    def content(self) -> dict[str, Any]:
        """Everything but a link of the user's own, as tensors and plain data."""
        return {
            "features": self.features.columns,
            "outcome": self.outcome,
            "labels": self.labels,
            "head": dict(self.head.state_dict()),
            "network": dict(self.network.state_dict()),
        }

    @classmethod
    def from_content(cls, content: dict[str, Any], link: Link | None = None) -> "TableModel":
        features, head = Features(content["features"]), Head.from_state_dict(content["head"], link)
        state = content["network"]
        layers = [value for name, value in state.items() if name.startswith("members.weights.")]
        *hidden, outputs = (layer.shape[2] for layer in layers)
        members = Members(
            len(layers[0]), features.layout, hidden, outputs, 1.0, torch.Generator("cpu")
        )
        model = cls(features, head, members, content["outcome"], content["labels"])
        model.network.to(layers[0].device, layers[0].dtype).load_state_dict(state)
        return model


def read(
    path: str | os.PathLike[str], device: Any, link: Link | None
) -> tuple[TableModel, dict[str, Any]]:
    """A saved model, and what its estimator saved beside it."""
    content = archive.read(path, KIND, FORMAT_VERSION, torch.device("cpu"))
    with archive.damage_reported(path):
        return TableModel.from_content(content["model"], link).to(device), content["estimator"]


def write(path: str | os.PathLike[str], model: TableModel, estimator: dict[str, Any]) -> None:
    archive.write(path, KIND, FORMAT_VERSION, {"model": model.content(), "estimator": estimator})
