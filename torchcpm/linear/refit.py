"""The exact step head for a trained network."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    IterableDataset,
    Subset,
    default_collate,
    default_convert,
)

from torchcpm.heads import CPMHead
from torchcpm.inputs.arrays import as_finite_vector, as_tensor, as_vector, require_length
from torchcpm.inputs.messages import warn
from torchcpm.io.columns import is_table, shared_index
from torchcpm.linear.api import fit
from torchcpm.links import Link
from torchcpm.outcomes import Censored, Outcome, as_outcome_rows, ends

_REMEDY = "Pass an unshuffled loader that gives every row once, in y's order."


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
        inputs: n rows, or a loader that gives them in y's order. Its batches start with the
            input; if the outcomes follow, they are checked against ``y``.
        y, link, bounds, weights, offset: As for :func:`fit`.

    Example:
        >>> x, backbone = torch.randn(30, 2), torch.nn.Linear(2, 1)
        >>> torchcpm.refit_head(backbone, x, torch.arange(30.0)).cutpoints.shape
        torch.Size([29])
    """
    shared_index(inputs=inputs, y=y, weights=weights, offset=offset)
    lead, outcome = next(backbone.parameters(), None), as_outcome_rows(y)
    if isinstance(inputs, np.ndarray) or is_table(inputs):
        inputs = as_tensor(inputs, "inputs")
        inputs = (
            inputs.to(lead.dtype) if lead is not None and inputs.is_floating_point() else inputs
        )
    whole = isinstance(inputs, Tensor)
    batches = inputs.split(4096) if whole else inputs
    eta, carried = _predict(backbone, batches)
    require_length(len(eta), "inputs", len(outcome))
    if not (whole or _outcomes_agree(carried, outcome) or _samples_in_order(batches)):
        again = eta if isinstance(batches, Iterator) else _predict(backbone, batches)[0]
        if again.shape != eta.shape or not torch.allclose(again, eta, 1e-4, 1e-6, True):
            raise ValueError(f"inputs gives other rows each time, as if shuffled. {_REMEDY}")
        warn(
            "The order of the rows in inputs cannot be checked, and must be y's. Give batches of "
            "(x, y) to have it checked."
        )
    if offset is not None:
        eta = eta + as_finite_vector(offset, "offset", len(eta), eta.device)
    return fit(None, y, link, bounds, weights, eta, device=eta.device).head


def _predict(backbone: nn.Module, batches: Iterable[Any]) -> tuple[Tensor, list[Any]]:
    """eta, and whatever follows the input in each batch."""
    lead, parts, carried = next(backbone.parameters(), None), [], []
    modes = {module: module.training for module in backbone.modules()}
    backbone.eval()
    try:
        for batch in batches:
            batch = (batch["x"], batch.get("y")) if isinstance(batch, Mapping) else batch
            fields: list[Any] = [*batch, None] if isinstance(batch, list | tuple) else [batch, None]
            with torch.no_grad():
                parts.append(backbone(fields[0].to(None if lead is None else lead.device)))
            carried.append(fields[1])
    finally:
        for module, training in modes.items():
            module.training = training
    return as_vector(torch.cat(parts), "backbone(inputs)").double(), carried


def _samples_in_order(batches: Any) -> bool:
    """Whether the rows are known to come as stored. Refuses a sampler that reorders them."""
    if not isinstance(batches, DataLoader):
        return False
    if isinstance(batches.dataset, IterableDataset):
        return False
    sampler = batches.sampler if batches.batch_sampler is None else batches.batch_sampler
    with torch.random.fork_rng([]):
        rows = [row for each in sampler for row in np.ravel(each).tolist()]
    if all(isinstance(row, int) for row in rows) and rows != sorted(set(rows)):
        raise ValueError(f"inputs is a shuffled loader, so its rows would not match y. {_REMEDY}")
    plain = batches.collate_fn in (default_collate, default_convert)
    stored = batches.in_order and all(isinstance(row, int) for row in rows)
    return plain and stored and not _reorders(batches.dataset)


def _reorders(dataset: Any) -> bool:
    if isinstance(dataset, Subset):
        return bool((np.diff(np.asarray(dataset.indices)) <= 0).any()) or _reorders(dataset.dataset)
    return isinstance(dataset, ConcatDataset) and any(map(_reorders, dataset.datasets))


def _outcomes_agree(carried: list[Any], y: Outcome) -> bool:
    """Whether the batches carry y itself. Refuses those that carry it in another order."""
    if not all(isinstance(each, Tensor | Censored) for each in carried):
        return False
    own = ends(y)[0].cpu().float()
    theirs = torch.cat([ends(each)[0].cpu().float().reshape(-1) for each in carried])
    if theirs.shape != own.shape:
        return False
    if torch.equal(theirs, own):
        # Outcomes that float32 cannot tell apart prove nothing.
        return bool(own.min() < own.max())
    if torch.equal(theirs.sort().values, own.sort().values):
        raise ValueError(f"inputs holds the outcomes in another order, as if shuffled. {_REMEDY}")
    return False
