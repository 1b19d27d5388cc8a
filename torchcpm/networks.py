"""Backbones that produce eta."""

from collections.abc import Iterator, Sequence
from inspect import Parameter
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcpm.calling import eta_in, named, parameters_of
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

    For a table beside an image or a text, see :meth:`beside`.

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

    @staticmethod
    def beside(columns: int | Sequence[str], net: nn.Module) -> "TableBeside":
        """eta = table beta + net(...), where ``net`` reads something else, such as an image.

        Call it with the table (n, columns) and then ``net``'s own arguments. In a batch that is a
        dict, the table's key is ``table``.

        Args:
            columns: The table's names, or how many columns it has.
            net: Returns (n, outputs), or an object that has it as ``logits``.

        Example:
            >>> net = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, 1))
            >>> model = torchcpm.SemiStructured.beside(["age", "smoker"], net)
            >>> model(torch.randn(5, 2), torch.randn(5, 8, 8)).shape
            torch.Size([5, 1])
            >>> model.odds_ratios(torchcpm.CPMHead.from_outcomes([1, 2, 3]))
            {'age': 1.0, 'smoker': 1.0}
        """
        return TableBeside(columns, net)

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


class TableBeside(SemiStructured):
    """What :meth:`SemiStructured.beside` makes."""

    def __init__(self, columns: int | Sequence[str], net: nn.Module) -> None:
        names = [f"x{i + 1}" for i in range(columns)] if isinstance(columns, Integral) else columns
        if np.ndim(names) != 1 or not 0 < len(set(names)) == len(names):  # type: ignore[arg-type]
            raise ValueError(f"columns is {columns!r}. List distinct names, or give their number.")
        self.names = [str(name) for name in names]  # type: ignore[union-attr]
        count = len(self.names)
        # The network's input counts as one more column, which the linear part does not share.
        super().__init__(range(count), [count], net)

    def forward(self, table: Any, *args: Any, **inputs: Any) -> Tensor:  # type: ignore[override]
        """eta, (n, outputs). A pair (table, input) may also come as one argument."""
        if isinstance(table, tuple | list) and not args and not inputs:
            return self.forward(*table)
        if len(inputs) == 1 and not args and len(named(parameters_of(self.net))) == 1:
            # A network with one argument takes it, whatever the batch calls it.
            args, inputs = tuple(inputs.values()), {}
        eta = eta_in(self.net(*args, **inputs))
        eta = eta[:, None] if eta.ndim == 1 else eta
        if not isinstance(table, Tensor) or table.shape != (*eta.shape[:-1], len(self.names)):
            raise ValueError(
                f"table must be a tensor of shape {(*eta.shape[:-1], len(self.names))}: a row for "
                "each of the network's, and a column for each name. Pass it first, or as table=."
            )
        # Not a matrix product, which autocast would round.
        linear = (table.to(self.raw_beta.dtype) * self.raw_beta).sum(-1, keepdim=True)
        return torch.cat([eta[..., :1] + linear, eta[..., 1:]], -1)

    def coefficients(self, inputs: Any = None, weights: Any = None) -> Tensor:
        """beta (columns,). The network shares no column, so no rows are needed to identify it."""
        return self.raw_beta.detach().double().clone()

    def odds_ratios(self, head: Any) -> dict[str, float]:
        """For a unit more of each column, the factor on the odds of a higher outcome."""
        if (head.link.name, head.conditioning) != ("logit", "shift"):
            raise ValueError(
                f"With the {head.link.name} link and conditioning={head.conditioning!r}, a column "
                "has no single odds ratio. Use 'logit' and 'shift', or read coefficients()."
            )
        return dict(zip(self.names, self.coefficients().exp().tolist(), strict=True))

    def _forward_parameters(self) -> list[Parameter]:
        theirs = parameters_of(self.net)
        if len(theirs) == len(named(theirs)) == 1:
            theirs.append(Parameter("inputs", Parameter.VAR_KEYWORD))
        return [Parameter("table", Parameter.POSITIONAL_OR_KEYWORD), *theirs]
