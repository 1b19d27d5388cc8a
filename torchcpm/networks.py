"""Backbones that produce eta."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from numbers import Integral

import numpy as np
import torch
from torch import Tensor, nn

from torchcpm.rebuilding import Rebuildable

_MOST_WEIGHTS = 10**9


def require_widths(hidden: Sequence[int], copies: int = 1) -> None:
    """Check the hidden layers of so many networks before any memory is taken for them."""
    if np.ndim(hidden) != 1 or not all(isinstance(w, Integral) and w > 0 for w in hidden):
        raise ValueError(f"hidden is {hidden!r}. List the widths, such as (128, 128).")
    weights = copies * sum(int(a) * int(b) for a, b in pairwise([1, *hidden, 1]))
    if weights > _MOST_WEIGHTS:
        raise ValueError(
            f"hidden is {hidden!r}, which makes {weights:,} weights; the limit is "
            f"{_MOST_WEIGHTS:,}. Use narrower layers."
        )


def mlp(
    in_features: int,
    hidden: Sequence[int] = (128, 128),
    out_features: int = 1,
    dropout: float = 0.0,
) -> nn.Sequential:
    """A SiLU network (n, in_features) -> (n, out_features); linear if ``hidden`` is empty.

    Its output starts at zero, where a head gives the marginal distribution. The last layer has
    no bias, since A is the intercept.

    Example:
        >>> torchcpm.mlp(3, [16], 2)(torch.ones(1, 3)).tolist()
        [[0.0, 0.0]]
    """
    hidden = list(hidden) if isinstance(hidden, Iterator) else hidden
    require_widths(hidden)
    layers: list[nn.Module] = []
    for width in hidden:
        layers += [nn.Linear(in_features, width), nn.SiLU(), nn.Dropout(dropout)]
        in_features = width
    last = nn.Linear(in_features, out_features, bias=False)
    nn.init.zeros_(last.weight)
    return nn.Sequential(*layers, last)


class SemiStructured(Rebuildable):
    """eta = x beta + net(z), where x and z are columns of one input (n, columns).

    If z includes columns of x, the network can learn a linear trend in them too, and the raw
    weights mean nothing. Read beta from :meth:`coefficients`, which moves that trend into it.

    Args:
        linear: The columns that form x.
        deep: The columns that form z.
        net: (n, len(deep)) -> (n, outputs). The linear part joins its first output, the shift.

    Example:
        >>> model = torchcpm.SemiStructured([0], [0, 1, 2], torchcpm.mlp(3, [16]))
        >>> inputs = torch.randn(50, 3)
        >>> model(inputs).shape, model.coefficients(inputs).shape
        (torch.Size([50, 1]), torch.Size([1]))
    """

    def __init__(self, linear: Sequence[int], deep: Sequence[int], net: nn.Module) -> None:
        super().__init__()
        self.linear, self.deep, self.net = list(linear), list(deep), net
        for name, columns in (("linear", self.linear), ("deep", self.deep)):
            if not columns or min(columns) < 0 or len(set(columns)) < len(columns):
                raise ValueError(f"{name} is {columns}. List one or more distinct columns, from 0.")
        # One-dimensional, so that CPMModule's weight decay leaves it alone.
        self.raw_beta = nn.Parameter(torch.zeros(len(self.linear)))

    def reset_parameters(self) -> None:
        """Set the linear part to zero. As is usual in torch, ``net``'s layers reset themselves."""
        nn.init.zeros_(self.raw_beta)

    def forward(self, inputs: Tensor) -> Tensor:
        """eta, (n, outputs)."""
        eta = self._deep_part(inputs)
        shift = eta[:, :1] + inputs[:, self.linear] @ self.raw_beta[:, None]
        return torch.cat([shift, eta[:, 1:]], 1)

    @torch.no_grad()
    def coefficients(self, inputs: Tensor, weights: Tensor | None = None) -> Tensor:
        """beta (len(linear),), identified on the training ``inputs`` (n, columns).

        It is the beta for which the rest of eta is uncorrelated with the columns in both x and
        z. Predictions do not depend on that choice.

        Example:
            >>> model = torchcpm.SemiStructured([0], [0], torch.nn.Identity())
            >>> round(model.coefficients(torch.randn(9, 1)).item(), 6)
            1.0
        """
        beta = self.raw_beta.double().clone()
        shared = [i for i, column in enumerate(self.linear) if column in self.deep]
        if not shared:
            return beta
        was_training = self.net.training
        self.net.eval()
        deep = torch.cat([self._deep_part(part)[:, 0] for part in inputs.split(4096)]).double()
        self.net.train(was_training)
        x = inputs[:, [self.linear[i] for i in shared]].double()
        weights = torch.ones_like(deep) if weights is None else weights.to(deep)
        x = x - weights @ x / weights.sum()
        gram = (x.T * weights) @ x
        size = gram.diagonal().sqrt().clamp(min=1e-300)
        if torch.linalg.eigvalsh(gram / size / size[:, None])[0] < 1e-10:
            raise ValueError("inputs: the linear columns are constant or collinear. Drop one.")
        beta[shared] += torch.linalg.solve(gram, (x.T * weights) @ deep)
        return beta

    def _refill(self, before: dict[str, Tensor], empty: set[str]) -> None:
        if empty and before["raw_beta"].is_meta:
            self.reset_parameters()

    def _deep_part(self, inputs: Tensor) -> Tensor:
        return self.net(inputs[:, self.deep]).reshape(len(inputs), -1)
