"""The arguments that someone else's module takes, and where eta is in its output."""

import inspect
from collections.abc import Iterable, Mapping
from inspect import Parameter
from typing import Any

from torch import Tensor, nn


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
    inner: Any = unwrapped(backbone)
    if hasattr(type(inner), "_forward_parameters"):
        return list(inner._forward_parameters())
    try:
        return list(inspect.signature(inner.forward).parameters.values())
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
