"""The exact step head for a trained network."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.utils.data import RandomSampler

from torchcpm.heads import CPMHead
from torchcpm.inputs.arrays import (
    as_finite_vector,
    as_tensor,
    as_vector,
    require_length,
)
from torchcpm.linear.entry_points import fit
from torchcpm.links import Link
from torchcpm.outcomes import as_training_outcome


def refit_head(
    backbone: nn.Module,
    inputs: Any,
    y: Any,
    link: str | Link = "logit",
    bounds: Any = None,
    *,
    weights: Any = None,
    offset: Any = None,
) -> CPMHead:
    """The step head that exactly maximises the likelihood, given a trained, frozen backbone.

    Args:
        backbone: Gives eta, (n,) or (n, 1). It is run in evaluation mode and left unchanged.
        inputs: n rows, or an unshuffled loader whose batches start with the input.
        y, link, bounds, weights, offset: As for :func:`fit`.

    Example:
        >>> x, backbone = torch.randn(30, 2), torch.nn.Linear(2, 1)
        >>> torchcpm.refit_head(backbone, x, torch.arange(30.0)).cutpoints.shape
        torch.Size([29])
    """
    lead = next(backbone.parameters(), None)
    home = None if lead is None else lead.device
    if isinstance(inputs, np.ndarray | pd.DataFrame):
        inputs = as_tensor(inputs, "inputs")
        inputs = (
            inputs.to(lead.dtype) if lead is not None and inputs.is_floating_point() else inputs
        )
    if isinstance(getattr(inputs, "sampler", None), RandomSampler):
        raise ValueError(
            "inputs is a shuffled loader, so its rows would not match y. Pass shuffle=False."
        )
    batches = inputs.split(4096) if isinstance(inputs, Tensor) else inputs
    modes = {module: module.training for module in backbone.modules()}
    backbone.eval()
    try:
        with torch.no_grad():
            parts = [
                backbone((x[0] if isinstance(x, list | tuple) else x).to(home)) for x in batches
            ]
    finally:
        for module, training in modes.items():
            module.training = training
    eta = as_vector(torch.cat(parts), "backbone(inputs)").double()
    require_length(len(eta), "inputs", len(as_training_outcome(y)))
    if offset is not None:
        eta = eta + as_finite_vector(offset, "offset", len(eta), eta.device)
    return fit(None, y, link, bounds, weights, eta, device=eta.device).head
