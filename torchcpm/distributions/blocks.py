"""Evaluate functions of eta that cost O(K) each, in neither rows x K time nor memory."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchcpm.backend import bounded_blocks, is_traced
from torchcpm.distributions.panels import NODES, Panels, node_weights, panels_by_rate, unit_nodes

DIRECT_ENTRIES = 2**22
# From some rows' standardised points (rows, m), and the columns wanted of each, to those columns.
Table = Callable[[Tensor, Tensor | None], Tensor]


def recomputed(function: Callable[..., Tensor], *arguments: Tensor | None) -> Tensor:
    """Call a function without keeping its temporaries for the backward pass."""
    if not torch.is_grad_enabled():
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)


def map_rows(function: Callable[..., Tensor], width: int, *rows: Tensor | None) -> Tensor:
    """Apply a function with rows x width temporaries to blocks of rows. None passes through."""
    lead = rows[0]
    assert lead is not None
    if is_traced():
        return function(*rows)
    blocks, result = bounded_blocks(len(lead), width, lead.device), None
    if len(blocks) == 1:
        return function(*rows)
    for block in blocks:
        part = recomputed(function, *(None if each is None else each[block] for each in rows))
        # One buffer: small results kept between large temporaries would fragment the heap.
        result = part.new_empty(len(lead), *part.shape[1:]) if result is None else result
        result[block] = part
    assert result is not None
    return result


def map_smooth(
    table: Callable[[Tensor], Tensor],
    width: int,
    eta: Tensor,
    columns: Tensor | None = None,
    panel: float = 1.0,
    memory: int | None = None,
) -> Tensor:
    """``table(eta)``, for a table (m,) -> (m, C) that is smooth in eta and costs ``width`` a row.

    With many rows it is interpolated from a few values of eta. ``columns`` (n, c) keeps only
    those columns of each row. ``panel`` is the stretch of eta that one polynomial can follow.
    ``memory`` is the numbers that a row needs at once, if those are fewer than ``width``.
    """

    def direct(eta: Tensor, columns: Tensor | None) -> Tensor:
        return table(eta) if columns is None else table(eta).gather(1, columns)

    if is_traced():
        return direct(eta, columns)
    if len(eta) * width <= DIRECT_ENTRIES or width <= NODES or not eta.isfinite().all():
        return map_rows(direct, memory or width, eta, columns)
    floors, order = ((eta.detach() / panel).floor() * panel).sort()
    starts, counts = floors.unique_consecutive(return_counts=True)

    def interpolated(eta: Tensor, columns: Tensor | None, start: Tensor) -> Tensor:
        values = map_rows(table, memory or width, start + panel * unit_nodes(eta))
        weights = node_weights((eta - start) / panel)
        if columns is None:
            return weights @ values
        return (weights[:, None, :] * values.T[columns]).sum(-1)

    parts = []
    for start, rows in zip(starts, order.split(counts.tolist()), strict=True):
        arguments = eta[rows], None if columns is None else columns[rows]
        if len(rows) <= NODES:
            parts.append(recomputed(partial(map_rows, direct, memory or width), *arguments))
        else:
            parts.append(recomputed(interpolated, *arguments, start))
    return torch.cat(parts)[order.argsort()]


def map_scaled(
    table: Callable[[Tensor], Tensor],
    from_nodes: Callable[[Panels], Table],
    points: Tensor,
    eta: Tensor,
    rate: Tensor,
    columns: Tensor | None,
    panel: float,
) -> Tensor:
    """As :func:`map_smooth`, for a table of ``(points - eta) * rate`` that sums over the points.

    ``from_nodes`` gives the same table from the few nodes that stand in for them.
    """

    def direct(z: Tensor, columns: Tensor | None) -> Tensor:
        return table(z) if columns is None else table(z).gather(1, columns)

    def mapped(function: Table, at: Tensor, rows: Tensor | slice) -> Tensor:
        def block(eta: Tensor, rate: Tensor, columns: Tensor | None) -> Tensor:
            return function((at - eta[:, None]) * rate[:, None], columns)

        own = None if columns is None else columns[rows]
        return map_rows(block, len(at), eta[rows], rate[rows], own)

    if is_traced() or len(eta) * len(points) <= DIRECT_ENTRIES or not points.isfinite().all():
        return mapped(direct, points, slice(None))
    groups = list(panels_by_rate(points, rate, panel))
    parts = [
        mapped(direct, points, rows)
        if panels is None
        else mapped(from_nodes(panels), panels.nodes, rows)
        for rows, panels in groups
    ]
    return torch.cat(parts)[torch.cat([rows for rows, _ in groups]).argsort()]
