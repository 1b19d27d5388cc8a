"""What makes a checkpoint safe to open, and a resumed run continue as an unbroken one."""

import copy
import os
import pickle
import zipfile
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributed as dist

from torchcpm.inputs.messages import warn
from torchcpm.io.archive import damage_reported

RANDOM_STATE = "torchcpm_random_state"
# Before this release, a crafted file could run code despite weights_only=True (CVE-2026-24747).
_SAFE_TORCH = "2.10"


def plain(value: Any) -> Any:
    """NumPy's numbers, text and arrays as Python's, which ``weights_only=True`` can read."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if isinstance(value, dict):
        # A state dict carries metadata, which a copy keeps.
        twin = copy.copy(value)
        twin.clear()
        twin.update({plain(key): plain(item) for key, item in value.items()})
        # Older torch saves this method of the SWA schedule, which a new schedule has anyway.
        if callable(twin.get("anneal_func")):
            del twin["anneal_func"]
        return twin
    return value


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Open a checkpoint without importing or running anything that it names."""
    if torch.__version__ < _SAFE_TORCH:
        warn(
            f"torch {torch.__version__} has flaws by which a crafted checkpoint can run code. "
            f"Open only files that you trust, or upgrade to torch {_SAFE_TORCH} or later."
        )
    # 0.1.0 could leave NumPy scalars among the options.
    numbers = [type(np.dtype(code)) for code in "?bhilqBHILQefdU"]
    scalars = [(_scalar, f"numpy.{core}.multiarray.scalar") for core in ("core", "_core")]
    with damage_reported(path), torch.serialization.safe_globals([np.dtype, *numbers, *scalars]):
        zipfile.ZipFile(path).close()
        try:
            checkpoint: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise ValueError("it holds Python objects") from None
    return checkpoint


def _scalar(dtype: np.dtype[Any], content: bytes) -> Any:
    return np.frombuffer(content, np.dtype(dtype.str))[0].item()


def from_every_process(own: Any) -> list[Any]:
    if not (dist.is_available() and dist.is_initialized()):
        return [own]
    gathered = [own] * dist.get_world_size()
    dist.all_gather_object(gathered, own)
    return gathered


def random_states(device: torch.device, shared: bool) -> dict[str, Any]:
    """Lightning does not save these, and dropout and shuffling need them to resume exactly."""
    own = {"cpu": torch.get_rng_state()}
    if device.type == "cuda":
        own["cuda"] = torch.cuda.get_rng_state(device)
    first, *others = from_every_process(own) if shared else [own]
    return {**first, "other_ranks": others}


def restore_random_state(saved: dict[str, Any], device: torch.device, rank: int) -> None:
    """A process that the checkpoint does not know keeps its own state."""
    each: list[dict[str, Tensor]] = [saved, *saved.get("other_ranks", ())]
    states = each[rank] if rank < len(each) else {}
    if "cpu" in states:
        torch.set_rng_state(states["cpu"].cpu())
    if "cuda" in states and device.type == "cuda":
        torch.cuda.set_rng_state(states["cuda"].cpu(), device)
