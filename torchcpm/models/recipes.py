"""Describe a backbone as plain data, and build it again without running anything a file names.

transformers and PEFT are imported only to rebuild a backbone that came from them.
"""

import json
import sys
from collections.abc import Callable
from typing import Any

from torch import nn

from torchcpm.networks import TableBeside

Recipe = dict[str, Any]


def describe(backbone: nn.Module) -> Recipe | None:
    """None for a module that only its author's code can build."""
    kind = type(backbone)
    if _exports("transformers", kind) and not hasattr(backbone, "peft_config"):
        return _describe_transformer(backbone)
    if _exports("peft", kind):
        return _describe_adapted(backbone)
    if type(backbone) is TableBeside and (net := describe(backbone.net)):
        return {"kind": "table beside", "columns": backbone.names, "net": net}
    return None


def build(recipe: Any) -> nn.Module:
    """The backbone, with weights that are yet to be loaded."""
    try:
        return _BUILDERS[recipe["kind"]](recipe)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"The saved backbone cannot be built here ({error!r}). Build it yourself, and pass it "
            "as backbone=."
        ) from None


def _exports(library: str, kind: type) -> bool:
    ours = kind.__module__.startswith(f"{library}.")
    return ours and getattr(sys.modules[library], kind.__name__, None) is kind


def _describe_transformer(model: Any) -> Recipe:
    config = json.loads(model.config.to_json_string(use_diff=False))
    return {"kind": "transformers", "class": type(model).__name__, "config": config}


def _build_transformer(recipe: Recipe) -> nn.Module:
    import transformers

    kind = getattr(transformers, recipe["class"])
    if not issubclass(kind, transformers.PreTrainedModel):
        raise TypeError(f"{recipe['class']} is not a model")
    model: nn.Module = kind(kind.config_class.from_dict(_without_code(recipe["config"])))
    return model


def _describe_adapted(model: Any) -> Recipe | None:
    base = model.get_base_model()
    if list(model.peft_config) != ["default"] or not _exports("transformers", type(base)):
        return None
    adapter = json.loads(json.dumps(model.peft_config["default"].to_dict(), default=list))
    return {"kind": "peft", "base": _describe_transformer(base), "adapter": adapter}


def _build_adapted(recipe: Recipe) -> nn.Module:
    import peft

    adapter = peft.PeftConfig.from_peft_type(**_without_code(recipe["adapter"]))
    base: Any = _build_transformer(recipe["base"])
    base.name_or_path = adapter.base_model_name_or_path
    model: nn.Module = peft.get_peft_model(base, adapter)
    return model


def _without_code(config: Any) -> Any:
    """Drop the options that can name a module to import or a kernel to download."""
    if not isinstance(config, dict):
        return config
    words = "implementation", "auto_map", "megatron", "trust_remote_code"
    return {k: _without_code(v) for k, v in config.items() if not any(w in k for w in words)}


_BUILDERS: dict[str, Callable[[Recipe], nn.Module]] = {
    "transformers": _build_transformer,
    "peft": _build_adapted,
    "table beside": lambda recipe: TableBeside(recipe["columns"], build(recipe["net"])),
}
