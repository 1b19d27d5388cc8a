"""Whether a backbone takes a dict of inputs whole, or as keyword arguments."""

from collections.abc import Mapping
from inspect import Parameter
from typing import Any

import torch
from torch import nn

from torchcpm.calling import named, parameters_of
from torchcpm.models.backbones import LOSS_ARGUMENTS, warn_of_misspelt

# What tokenizers and processors call their main output.
_MODEL_INPUTS = {"input_ids", "inputs_embeds", "pixel_values", "input_values", "input_features"}
# What a backbone that takes the whole dict may well call it, even if a key has that name too.
_WHOLE_BATCH = {"batch", "data", "input", "inputs"}


class Inputs(dict[Any, Any]):
    """A batch with neither ``x`` nor ``y``, such as a tokenizer's, less its labels."""


def call(backbone: nn.Module, x: Any) -> Any:
    if not isinstance(x, Mapping):
        return backbone(x)
    parameters = parameters_of(backbone)
    if not _takes_keywords(parameters, x):
        return backbone(x)
    names = [each.name for each in named(parameters)]
    if not torch.compiler.is_compiling():
        warn_of_misspelt([key for key in x if key not in LOSS_ARGUMENTS], set(names) - {"labels"})
    takes_any = any(each.kind == Parameter.VAR_KEYWORD for each in parameters)
    # Given labels, a Hugging Face model would compute a loss of its own.
    wanted = [key for key in x if key in names or (takes_any and key not in LOSS_ARGUMENTS)]
    return backbone(**{key: x[key] for key in wanted if key != "labels"})


def _takes_keywords(parameters: list[Parameter], x: Mapping[Any, Any]) -> bool:
    if not parameters:
        return False
    first, *others = parameters
    if first.kind >= Parameter.KEYWORD_ONLY or any(e.default is e.empty for e in named(others)):
        return True
    matched = {each.name for each in named(parameters)} & x.keys()
    if len(matched) > 1 or matched & _MODEL_INPUTS:
        return True
    return isinstance(x, Inputs) and first.name in matched - _WHOLE_BATCH
