"""Move the rows so that each process has an equal run of them, in the order of the outcome."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import row_blocks, sort_keys
from torchcpm.linear.design.whitening import Scaling
from torchcpm.linear.distributed.shards import Shard
from torchcpm.linear.distributed.team import Team
from torchcpm.linear.solver.batch.cells import EXACT
from torchcpm.outcomes import nudged


def sorted_across(team: Team, shard: Shard, scaling: Scaling, tolerance: float) -> Shard:
    """The result's ``X`` is whitened and laid out (p, n). A heavy tie may span processes."""
    keys, order = _keys(shard.value, shard.kind, tolerance).sort(stable=True)
    sending = _cuts(team, keys).diff()
    counts = sending.tolist(), team.gather(sending)[:, team.rank].tolist()
    value, kind = (team.exchange(each[order], *counts) for each in (shard.value, shard.kind))
    again = _keys(value, kind, tolerance).argsort(stable=True)

    def moved(column: Tensor) -> Tensor:
        return team.exchange(column[order].double(), *counts)[again]

    # A column at a time, so that there is never a second copy of all the rows.
    Z = value.new_empty(shard.X.shape[1], len(value))
    for i, column in enumerate(shard.X.T):
        Z[i] = moved(column)
    for block in row_blocks(len(value), len(Z), Z.device):
        Z[:, block] = scaling.whiten @ (Z[:, block] - scaling.centre[:, None])
    weights, offset = (None if v is None else moved(v) for v in (shard.weights, shard.offset))
    return Shard(
        Z,
        value[again],
        kind[again],
        weights,
        None if offset is None else offset - scaling.offset_centre,
    )


def _keys(value: Tensor, kind: Tensor, tolerance: float) -> Tensor:
    """Among ties, the censored rows follow the exact ones."""
    return sort_keys(value.where(kind == EXACT, nudged(value, tolerance)) + 0.0) + kind


def _cuts(team: Team, keys: Tensor) -> Tensor:
    """(size + 1,): where these sorted keys divide among the processes, found by bisection."""
    total = team.total(keys.new_tensor([len(keys)]))
    wanted = total * torch.arange(1, team.size, device=keys.device) // team.size
    low, high = (torch.full_like(wanted, end) for end in (-(2**63), 2**63 - 1))
    for _ in range(64 if team.size > 1 else 0):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        enough = team.total(torch.searchsorted(keys, middle, right=True)) >= wanted
        low, high = low.where(enough, middle + 1), middle.where(enough, high)
    below = torch.searchsorted(keys, low)
    tied = torch.searchsorted(keys, low, right=True) - below
    if team.size > 1:
        below += (wanted - team.total(below) - team.before(tied)).clamp(min=0).minimum(tied)
    return pad(pad(below, (1, 0)), (0, 1), value=len(keys))
