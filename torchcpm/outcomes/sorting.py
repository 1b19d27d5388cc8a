"""The order of an outcome's rows."""

import numpy as np
import torch
from torch import Tensor

from torchcpm.backend import argsort, uses_shortcuts

# Up to here, NumPy's vectorised sort is several times faster than torch's.
_FEW_ROWS = 30_000


def rough_order(values: Tensor) -> Tensor:
    """Along the last dimension, with ties in any order."""
    if not uses_shortcuts(values.device):
        return values.argsort()
    return torch.from_numpy(values.detach().numpy().argsort())


def stable_order(values: Tensor) -> Tensor:
    """Of (n,) values with no NaN. Ties keep the order that they had."""
    count = values.shape[0]
    if count > _FEW_ROWS or not uses_shortcuts(values.device):
        return argsort(values)
    array = values.detach().numpy()
    order = array.argsort()
    ascending = array[order]
    rises = ascending[1:] != ascending[:-1]
    if np.count_nonzero(rises) < count - 1:
        starts = np.concatenate([[0], rises]).cumsum() * count
        order = np.sort(starts + order) - starts
    return torch.from_numpy(order)
