"""A model as one safetensors file, whose header says how to build the backbone."""

import json
import os
import secrets
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchcpm.inputs.messages import listed
from torchcpm.models import recipes

FORMAT_VERSION = 1
# Hugging Face's Trainer gives this name to the weights in its checkpoints.
WEIGHTS = "model.safetensors"
_KEY = "torchcpm"


def write(folder: str | os.PathLike[str], state: dict[str, Tensor], backbone: nn.Module) -> None:
    save_file = _safetensors().torch.save_file
    if Path(folder).is_file():
        raise ValueError(f"{folder} is a file. Name a folder, which will hold {WEIGHTS}.")
    Path(folder).mkdir(parents=True, exist_ok=True)
    header = json.dumps({"version": FORMAT_VERSION, "backbone": recipes.describe(backbone)})
    tensors = {name: each.contiguous() for name, each in state.items()}
    draft = Path(folder, f".{WEIGHTS}.{secrets.token_hex(4)}.part")
    try:
        save_file(tensors, draft, {"format": "pt", _KEY: header})
        draft.replace(Path(folder, WEIGHTS))
    finally:
        draft.unlink(missing_ok=True)


def read(folder: str | os.PathLike[str]) -> tuple[dict[str, Tensor], Any]:
    """The tensors, and the backbone's recipe or None."""
    safetensors = _safetensors()
    path = Path(folder, WEIGHTS)
    if not path.is_file():
        raise ValueError(f"{path} does not exist. Pass a local folder that save_pretrained wrote.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {}).get(_KEY, '{"version": 1}'))
            version = int(header["version"])
            # A copy, so that the model does not change if the file is overwritten.
            state = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}). Use another copy.") from None
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has the newer format {version}. Upgrade torchcpm.")
    return state, header.get("backbone")


def part(state: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {k.removeprefix(prefix): each for k, each in state.items() if k.startswith(prefix)}


def fill(backbone: nn.Module, state: dict[str, Tensor]) -> None:
    """Load every weight, in the precision that it was saved in, or refuse."""
    own = backbone.state_dict(keep_vars=True)
    unfit = [name for name in own if name not in state or own[name].shape != state[name].shape]
    if unfit := unfit + [name for name in state if name not in own]:
        raise ValueError(
            f"backbone differs from the saved one in {listed(unfit, 3)}. Build it as it was built "
            "for training, with the same number of outputs and any adapters."
        )
    for name, each in own.items():
        each.data = each.data.to(state[name].dtype)
    backbone.load_state_dict(state, assign=any(each.is_meta for each in own.values()))


def _safetensors() -> Any:
    try:
        import safetensors.torch
    except ImportError:
        raise ImportError("Saving a CPMModel needs safetensors: pip install safetensors") from None
    return safetensors
