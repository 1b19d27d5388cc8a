"""What a batch holds for the loss, beside the backbone's inputs."""

import difflib
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from torchcpm.inputs.arrays import as_each, as_mask
from torchcpm.inputs.messages import warn

# Hugging Face's label for a cell that has none.
IGNORED_LABEL = -100
LOSS_ARGUMENTS = ("weights", "offset", "mask", "entry")
_SYNONYMS = {
    **dict.fromkeys(("sample_weight", "sample_weights", "case_weights"), "weights"),
    **dict.fromkeys(("entries", "entry_time"), "entry"),
}


def with_offset(eta: Tensor, offset: Any, dtype: torch.dtype) -> Tensor:
    """eta (n,) or (..., width), with ``offset`` (...) added to its shift."""
    eta = eta[:, None] if eta.ndim == 1 else eta
    shift = eta[..., 0] + as_each(offset, "offset", eta.shape[:-1], dtype).to(eta.device)
    return torch.cat([shift[..., None], eta[..., 1:]], -1)


def without_ignored(labels: Any, mask: Any) -> Any:
    """The mask, which is now also false where an integer label is -100."""
    if not isinstance(labels, Tensor) or labels.is_floating_point() or not labels.dtype.is_signed:
        return mask
    kept = labels != IGNORED_LABEL
    if mask is None:
        return kept
    column = kept.ndim > 1 and kept.shape[-1] == 1
    shape = kept.shape[:-1] if column else kept.shape
    return kept.reshape(shape) & as_mask(mask, shape).to(kept.device)


def warn_of_misspelt(keys: Collection[Any], known: Collection[str]) -> None:
    """A batch may carry anything else, such as an ID, so an unknown key cannot be refused."""
    absent = [name for name in known if name not in keys]
    for key in keys:
        if key in known:
            continue
        spelt = _SYNONYMS.get(str(key).lower(), str(key).lower())
        for meant in difflib.get_close_matches(spelt, absent, 1, 0.85):
            warn(
                f"The batch's {key!r} is ignored, unless the backbone looks for it. If you meant "
                f"{meant!r}, call it that."
            )
