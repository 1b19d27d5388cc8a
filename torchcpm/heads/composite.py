"""What the heads that are made of other heads share: their columns, precision and saved state."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchcpm.distributions.several import as_columns
from torchcpm.heads import state
from torchcpm.heads.base import Head
from torchcpm.heads.constants import HoldsConstants
from torchcpm.heads.loss import Counted
from torchcpm.inputs.arrays import as_tensor
from torchcpm.inputs.messages import listed
from torchcpm.inputs.precision import common_dtype
from torchcpm.links import Link
from torchcpm.outcomes import Outcome, as_outcome, as_outcome_cells
from torchcpm.pickling import Versioned

FORMAT_VERSION = 1


class Targets(NamedTuple):
    """A batch's checked outcomes, each of the rows' shape, and how much each row counts.

    Attributes:
        seen: (..., outcomes), true where one counts; None if all do.
    """

    columns: list[Any]
    counted: Counted
    seen: Tensor | None


class CompositeHead(Versioned, HoldsConstants, ABC):
    """A head whose ``margins`` are heads, which take their columns of eta in order."""

    kind: ClassVar[str]
    layout: Tensor

    def __init__(self, heads: Sequence[Head] | Mapping[str, Head], **options: Any) -> None:
        """``options`` are the subclass's other arguments, which are saved with it."""
        super().__init__()
        names: list[Any] | None = None
        each: list[Any] = []
        if isinstance(heads, Mapping | nn.ModuleDict):
            names, each = list(heads), list(heads.values())
        elif isinstance(heads, Sequence | nn.ModuleList):
            each = list(heads)
        if not each or not all(isinstance(head, Head) for head in each):
            raise ValueError(
                "heads must be a list or a dict of CPMHead or SmoothCPMHead. Build one for each "
                "outcome with from_outcomes."
            )
        if names is not None and not all(isinstance(name, str) for name in names):
            raise ValueError(f"heads has the keys {listed(names)}. Name them with text.")
        self.margins: Any = nn.ModuleList(each)
        self._layout = {"kind": self.kind, "heads": len(each), "names": names, "options": options}
        self._hold(layout=_encoded(self._layout, each[0].shift.device))

    @classmethod
    def from_state_dict(cls, state_dict: Mapping[str, Tensor], link: Link | None = None) -> Self:
        """Rebuild a saved head without its training data. Pass ``link`` if it was your own."""
        if "layout" not in state_dict:
            raise ValueError(
                "state_dict is not that of a JointHead or a CompetingRisksHead: it has no "
                "'layout'. Pass head.state_dict(), unprefixed."
            )
        saved = _decoded(state_dict["layout"])
        kinds = {each.kind: each for each in CompositeHead.__subclasses__()}
        chosen: Any = kinds.get(saved["kind"]) if cls is CompositeHead else cls
        if chosen is None or chosen.kind != saved["kind"]:
            raise ValueError(
                f"state_dict holds a {saved['kind']!r} head. Use Head.from_state_dict."
            )
        heads = []
        for index in range(saved["heads"]):
            prefix = f"margins.{index}."
            own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
            heads.append(Head.from_state_dict(own, link))
        named = heads if saved["names"] is None else dict(zip(saved["names"], heads, strict=True))
        head: Self = chosen(named, **saved["options"])
        head.load_state_dict(state_dict)
        return head

    @property
    def names(self) -> list[str] | None:
        names: Any = self._layout["names"]
        return None if names is None else list(names)

    @property
    def in_features(self) -> int:
        """How many outputs the network needs: the last dimension of eta."""
        return sum(self._widths())

    @property
    def compute_dtype(self) -> torch.dtype:
        return common_dtype(*[head.compute_dtype for head in self.margins])

    def use_float32(self) -> Self:
        """Compute in float32 from now on, as a move to MPS does. Refused if levels would merge."""
        for head in self.margins:
            head.use_float32()
        return self.float() if any(p.dtype == torch.float64 for p in self.parameters()) else self

    def reset_parameters(self) -> None:
        """Return to the distribution that the head started from, even if it has been emptied."""
        self._finish_loading()
        self._restore_constants()
        for head in self.margins:
            head.reset_parameters()
        for parameter in self.parameters(recurse=False):
            nn.init.zeros_(parameter)

    @abstractmethod
    def forward(self, eta: Any) -> Any: ...

    @abstractmethod
    def _targets(self, y: Any, weights: Any, mask: Any, shape: torch.Size | None) -> Targets:
        """Check the outcomes of the rows of ``shape``, or with None, of as many as there are."""

    @abstractmethod
    def _losses(self, eta: Tensor, targets: Targets, entry: Any) -> tuple[Tensor, torch.dtype]:
        """Each row's loss, and the dtype in which to report it."""

    def _nll(self, eta: Any, y: Any, weights: Any, reduction: str, mask: Any, entry: Any) -> Tensor:
        eta = self._as_eta(eta)
        eta = eta[None] if eta.ndim == 1 else eta
        targets = self._targets(y, weights, mask, eta.shape[:-1])
        each, dtype = self._losses(eta, targets, entry)
        return targets.counted.reduce(each, reduction).to(dtype)

    def extra_repr(self) -> str:
        options: Any = self._layout["options"]
        shown = {"names": self.names, **options}
        return ", ".join(f"{name}={each}" for name, each in shown.items() if each is not None)

    def _fields(self) -> tuple[Sequence[str] | None, int]:
        """The names and the number of a row's outcomes."""
        return self.names, len(self.margins)

    def _columns(self, y: Any) -> list[Any]:
        return as_columns(y, *self._fields(), "y")

    def _widths(self) -> list[int]:
        """The columns of eta that each part takes."""
        return [head.in_features for head in self.margins]

    def _as_eta(self, eta: Any) -> Tensor:
        if not isinstance(eta, Tensor):
            eta = as_tensor(eta, "eta", self.compute_dtype).to(self.layout.device)
        widths = self._widths()
        if eta.ndim == 0 or eta.shape[-1] != sum(widths):
            raise ValueError(
                f"eta has shape {tuple(eta.shape)}, but this head takes (..., {sum(widths)}), in "
                f"parts of {listed(widths)} columns. End the network with nn.Linear(..., "
                f"{sum(widths)}), or move its channels last."
            )
        result: Tensor = eta
        return result

    def _distributions(self, parts: Sequence[Tensor]) -> list[Any]:
        # A head would take a lone column (1,) for a batch of one.
        return [
            head(parts[j][0] if parts[j].ndim == 1 and head.in_features == 1 else parts[j])
            for j, head in enumerate(self.margins)
        ]

    def _column(self, y: Any, name: str, labels: Any, shape: torch.Size | None) -> Outcome:
        """One of the outcomes, with a value for each row."""
        column = as_outcome(y, name, labels, self.compute_dtype)
        if shape is None:
            trailing = column.ndim > 1 and column.shape[-1] == 1
            shape = column.shape[:-1] if trailing else column.shape
        return as_outcome_cells(column, shape, name)

    def _accept(self, constants: dict[str, Tensor]) -> None:
        saved = _decoded(constants["layout"])
        if saved != self._layout:
            raise ValueError(
                f"state_dict holds {_described(saved)}, but this is {_described(self._layout)}. "
                "Build the same head, or use Head.from_state_dict."
            )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kw: Any) -> None:
        if prefix + "layout" in state_dict:
            self._accept({"layout": state_dict[prefix + "layout"]})
        super()._load_from_state_dict(state_dict, prefix, *args, **kw)

    def _state(self) -> dict[str, Any]:
        return {**HoldsConstants.__getstate__(self), "_exact": None, "_spare": None}

    def _restore(self, saved: dict[str, Any], version: int) -> None:
        nn.Module.__setstate__(self, saved)
        device = self.layout.device
        self._hold(layout=_encoded(self._layout, torch.device("cpu")))
        self._register({"layout": self.layout.to(device)})


state.OTHER_HEADS["layout"] = CompositeHead.from_state_dict


def _encoded(layout: dict[str, Any], device: torch.device) -> Tensor:
    """ASCII codes, which every floating type holds exactly."""
    text = json.dumps({"version": FORMAT_VERSION, **layout})
    return torch.tensor(list(text.encode()), dtype=torch.float32, device=device)


def _decoded(encoded: Tensor) -> dict[str, Any]:
    try:
        saved = json.loads(bytes(encoded.round().long().tolist()))
        version = int(saved["version"])
        if version <= FORMAT_VERSION:
            return {name: saved[name] for name in ("kind", "heads", "names", "options")}
    except (ValueError, TypeError, KeyError):
        raise ValueError(
            "The head's layout is damaged, or was never loaded. Load another copy of its "
            "state_dict, or call head.reset_parameters()."
        ) from None
    raise ValueError(
        f"state_dict: the head has format {version}, and this torchcpm reads up to "
        f"{FORMAT_VERSION}. Upgrade torchcpm."
    )


def _described(layout: dict[str, Any]) -> str:
    parts = layout["heads"] if layout["names"] is None else listed(layout["names"])
    return f"a {layout['kind']} head of {parts} with the options {layout['options']}"
