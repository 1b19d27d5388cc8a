"""Open whichever kind of linear fit a file holds."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import torch

from torchcpm.io import archive
from torchcpm.linear import storage
from torchcpm.linear.api import choose_device
from torchcpm.linear.path import PathFit
from torchcpm.linear.path import model as path_model
from torchcpm.linear.pooling import result as pooling
from torchcpm.linear.result import Fit
from torchcpm.links import Link


def load(
    path: str | os.PathLike[str],
    device: torch.device | str = "cpu",
    *,
    trust_formula: bool = False,
    context: Mapping[str, Callable[..., Any]] | None = None,
    link: Link | None = None,
) -> Any:
    """Open a saved :class:`Fit`, :class:`PooledFit` or :class:`PathFit`, unpickling nothing.

    Args:
        trust_formula: Allow a stored formula that uses more than the known transforms.
            Predicting from it then runs its Python code.
        context: The functions of your own that such a formula calls.
        link: Your own Link, if the fit used one.

    Example:
        >>> fit.save(folder / "mercury.cpm")
        >>> torchcpm.load(folder / "mercury.cpm").loglik == fit.loglik
        True
    """
    device, options = choose_device(device), (trust_formula, dict(context or {}), link)
    kind = archive.kind_of(path)
    if kind == path_model.KIND:
        return PathFit(path_model.read(path, device, *options))
    if kind == pooling.KIND:
        contents = archive.read(path, pooling.KIND, storage.FORMAT_VERSION, device)
        with archive.damage_reported(path):
            contents = list(contents)
        return pooling.PooledFit(
            Fit(storage.from_content(each, path, *options)) for each in contents
        )
    return Fit(storage.read(path, device, *options))
