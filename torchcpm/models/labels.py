"""What a framework's labels and offsets mean to a head of one outcome, and to one of several."""

from typing import Any

import torch
from torch import Tensor

from torchcpm.distributions.several import as_columns, as_seen
from torchcpm.heads.composite import CompositeHead
from torchcpm.models import backbones


class OneLabel:
    def __init__(self, head: Any) -> None:
        self.head = head

    def with_offset(self, eta: Tensor, offset: Any) -> Tensor:
        return backbones.with_offset(eta, offset, self.head.compute_dtype)

    def without_ignored(self, labels: Any, mask: Any) -> Any:
        """The mask, which is now also false where an integer label is -100."""
        return backbones.without_ignored(labels, mask)


class SeveralLabels(OneLabel):
    """Each margin has an offset of its own, and each outcome may be ignored by itself."""

    def with_offset(self, eta: Tensor, offset: Any) -> Tensor:
        head = self.head
        parts = list(head._as_eta(eta).split(head._widths(), -1))
        for j, each in enumerate(as_columns(offset, head.names, len(head.margins), "offset")):
            parts[j] = backbones.with_offset(parts[j], each, head.compute_dtype)
        return torch.cat(parts, -1)

    def without_ignored(self, labels: Any, mask: Any) -> Any:
        if labels is None:
            return mask
        names, count = self.head._fields()
        each = [backbones.without_ignored(y, None) for y in self.head._columns(labels)]
        flags = [kept for kept in each if kept is not None]
        if not flags:
            return mask
        first = flags[0][..., 0] if flags[0].ndim > 1 and flags[0].shape[-1] == 1 else flags[0]
        columns = [torch.ones_like(first) if kept is None else kept for kept in each]
        seen = as_seen(columns, names, count, first.shape, "labels")
        if mask is None:
            return seen
        return seen & as_seen(mask, names, count, first.shape).to(seen.device)


def labels_of(head: Any) -> OneLabel:
    # PEFT may have wrapped the head.
    several = isinstance(getattr(head, "original_module", head), CompositeHead)
    return SeveralLabels(head) if several else OneLabel(head)
