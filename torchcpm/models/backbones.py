"""How to call a backbone that someone else wrote, and how to read eta from its output."""

import difflib
import inspect
from collections.abc import Collection, Iterable, Mapping
from inspect import Parameter
from typing import Any

import torch
from torch import Tensor, nn

from torchcpm.inputs.arrays import as_each, as_mask
from torchcpm.inputs.messages import warn

# Hugging Face's label for a cell that has none.
IGNORED_LABEL = -100
LOSS_ARGUMENTS = ("weights", "offset", "mask", "entry")
_SYNONYMS = {
    **dict.fromkeys(("sample_weight", "sample_weights", "case_weights"), "weights"),
    **dict.fromkeys(("entries", "entry_time"), "entry"),
}


def unwrapped(backbone: nn.Module) -> nn.Module:
    """The module inside the wrappers of PEFT, ``torch.compile`` and data parallelism."""
    if isinstance(backbone, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(backbone.module)
    if "_orig_mod" in backbone._modules:
        return unwrapped(backbone.get_submodule("_orig_mod"))
    if hasattr(type(backbone), "get_base_model"):
        return unwrapped(backbone.get_base_model())  # type: ignore[operator]
    return backbone


def parameters_of(backbone: nn.Module) -> list[Parameter]:
    """The arguments of its ``forward``; none for a compiled one that cannot tell."""
    try:
        return list(inspect.signature(unwrapped(backbone).forward).parameters.values())
    except (TypeError, ValueError):
        return []


def named(parameters: Iterable[Parameter]) -> list[Parameter]:
    """Those that can be passed by name."""
    kinds = Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY
    return [each for each in parameters if each.kind in kinds]


def eta_in(output: Any) -> Tensor:
    eta = output["logits"] if isinstance(output, Mapping) and "logits" in output else output
    eta = eta if isinstance(eta, Tensor) else getattr(eta, "logits", None)
    if not isinstance(eta, Tensor):
        raise ValueError(
            f"backbone returned a {type(output).__name__} with no logits. It must return eta, a "
            "tensor, or an object that has it as .logits, as AutoModelForSequenceClassification "
            "does with num_labels=head.in_features."
        )
    return eta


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
