"""A proper score for several outcomes together."""

from typing import Any

import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.inputs.arrays import as_tensor, require_finite
from torchcpm.metrics.rows import Rows
from torchcpm.outcomes import Censored, as_outcome


def energy_score(samples: Any, y: Any, weights: Any = None) -> Tensor:
    """The mean of E|X - y| - E|X - X'| / 2, which for one outcome is the CRPS. Lower is better.

    The estimate is unbiased, from two or more ``samples`` (m, ..., d) as ``dist.sample((m,))``
    gives them, for ``y`` (..., d). Distances are Euclidean, so put the outcomes on like scales.

    Example:
        >>> samples = torch.tensor([[[3.0, 4.0]], [[3.0, -4.0]]])
        >>> torchcpm.metrics.energy_score(samples, [[0.0, 0.0]]).item()
        1.0
    """
    samples, y = as_tensor(samples, "samples"), as_outcome(y)
    if isinstance(y, Censored):
        raise ValueError("y is censored, so it has no energy score. Use the log-likelihood.")
    if y.ndim < 2 or samples.shape[1:] != y.shape or len(samples) < 2:
        raise ValueError(
            f"samples has shape {tuple(samples.shape)}, and y {tuple(y.shape)}. Pass y as "
            "(..., d), with a row for each prediction, and two or more samples as (m, ..., d)."
        )
    rows = Rows.read(y[..., :1], weights, samples)
    count, width, device = len(samples), y.shape[-1], rows.used.device
    y = y.to(device).reshape(-1, 1, width)[rows.used].double()
    samples = samples.to(device).reshape(count, -1, width).transpose(0, 1)[rows.used].double()
    for name, values in (("y", y), ("samples", samples)):
        require_finite(values, name, "Give those rows weight 0.")

    def scores(errors: Tensor) -> Tensor:
        # The quicker form by matrix products loses half the digits of a short distance.
        apart = torch.cdist(errors, errors, compute_mode="donot_use_mm_for_euclid_dist")
        return errors.norm(dim=-1).mean(1) - apart.sum((1, 2)) / (2 * count * (count - 1))

    errors, each = samples - y, y.new_empty(len(y))
    for block in bounded_blocks(len(y), count * count, device):
        each[block] = scores(errors[block])
    return rows.mean(each)
