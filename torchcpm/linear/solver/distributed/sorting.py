"""Sort the rows across the processes, number their cells, and find the starting point."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import sort_keys
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.batch import EXACT, LEFT, RIGHT
from torchcpm.linear.solver.distributed.collectives import Collectives, LocalCutpoints
from torchcpm.linear.solver.problem import Problem
from torchcpm.links import Link
from torchcpm.outcomes import nudged


class Shard(NamedTuple):
    """One process's rows with weight, each outcome as a value and a kind of censoring."""

    X: Tensor
    value: Tensor
    kind: Tensor
    weights: Tensor | None
    offset: Tensor | None


def sorted_across(processes: Collectives, shard: Shard, tolerance: float) -> Shard:
    """The result's ``X`` is laid out (p, n). A heavy tie may span processes."""
    keys, order = _keys(shard.value, shard.kind, tolerance).sort(stable=True)
    sending = _cuts(processes, keys).diff()
    counts = sending.tolist(), processes.gather(sending)[:, processes.rank].tolist()
    value, kind = (processes.exchange(each[order], *counts) for each in (shard.value, shard.kind))
    again = _keys(value, kind, tolerance).argsort(stable=True)

    def moved(column: Tensor) -> Tensor:
        return processes.exchange(column[order].double(), *counts)[again]

    # A column at a time, so that there is never a second copy of all the rows.
    Z = value.new_empty(shard.X.shape[1], len(value))
    for i, column in enumerate(shard.X.T):
        Z[i] = moved(column)
    weights, offset = (None if v is None else moved(v) for v in (shard.weights, shard.offset))
    return Shard(X=Z, value=value[again], kind=kind[again], weights=weights, offset=offset)


def _keys(value: Tensor, kind: Tensor, tolerance: float) -> Tensor:
    """Among ties, the censored rows follow the exact ones."""
    return sort_keys(value.where(kind == EXACT, nudged(value, tolerance)) + 0.0) + kind


def _cuts(processes: Collectives, keys: Tensor) -> Tensor:
    """(size + 1,): where these sorted keys divide among the processes, found by bisection."""
    total = processes.total(keys.new_tensor([len(keys)]))
    wanted = total * torch.arange(1, processes.size, device=keys.device) // processes.size
    low, high = (torch.full_like(wanted, end) for end in (-(2**63), 2**63 - 1))
    for _ in range(64 if processes.size > 1 else 0):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        enough = processes.total(torch.searchsorted(keys, middle, right=True)) >= wanted
        low, high = low.where(enough, middle + 1), middle.where(enough, high)
    below = torch.searchsorted(keys, low)
    tied = torch.searchsorted(keys, low, right=True) - below
    if processes.size > 1:
        below += (
            (wanted - processes.total(below) - processes.before(tied)).clamp(min=0).minimum(tied)
        )
    return pad(pad(below, (1, 0)), (0, 1), value=len(keys))


class LocalProblem(NamedTuple):
    """``values`` has each of the problem's cells' level, or -inf if no row here tells it.

    ``limits`` are the levels of a censored bottom and top, or else None.
    """

    problem: Problem
    local: LocalCutpoints
    values: Tensor
    limits: tuple[float | None, float | None]


def local_problem(
    processes: Collectives, rows: Shard, link: Link, tolerance: float
) -> LocalProblem:
    value, (exact, left, right) = rows.value, (rows.kind == each for each in (EXACT, LEFT, RIGHT))
    greatest = value.masked_fill(~exact, -torch.inf).cummax(0).values
    extremes = [value.masked_fill(~marks, -torch.inf).max() for marks in (left, right)]
    extremes += [value.neg().masked_fill(~marks, -torch.inf).max() for marks in (left, right)]
    gathered = processes.gather(torch.stack([greatest[-1], *extremes]))
    last_left, last_right, first_left, first_right = (
        gathered[:, 1:].amax(0) * gathered.new_tensor([1, 1, -1, -1])
    ).tolist()
    if last_left > first_right:
        raise ValueError(
            "distributed=True does not work when left- and right-censored rows overlap, since "
            "mass may then lie between the exact values. Fit on one process."
        )
    earlier = pad(gathered[: processes.rank, 0], (1, 0), value=-torch.inf).max()
    new = exact & (
        nudged(value, -tolerance) > pad(greatest[:-1], (1, 0), value=-torch.inf).maximum(earlier)
    )
    counts = processes.gather(new.sum()[None])[:, 0]
    seen, levels = new.cumsum(0) + counts[: processes.rank].sum(), int(counts.sum())
    found = torch.stack([(left & (seen == 0)).sum(), (right & (seen == levels)).sum()])
    below, above = (processes.total(found) > 0).tolist()
    cells = levels + below + above
    if cells < 2:
        raise ValueError("y has only 1 level. A model needs at least two distinct outcomes.")
    # A row touches the cutpoints on both sides of this cell; or if censored, the one above it.
    cell = seen.add_(below - 1)
    reach = torch.stack([cell[0] - 1, cell[-1]]).clamp(0, cells - 2)
    local = LocalCutpoints(processes, processes.gather(reach).tolist(), value.device)
    cell -= local.first
    first = (cell + right).masked_fill_(left, 0)
    last = cell.masked_fill(right, local.size)
    values = value.new_full((local.size + 1,), -torch.inf).scatter_reduce_(
        0, cell[exact], value[exact], "amax"
    )
    last = last if (first != last).any() else first
    problem = Problem(link, rows.X, first, last, local.size + 1, rows.weights, rows.offset)
    return LocalProblem(
        problem, local, values, (first_left if below else None, last_right if above else None)
    )


def exact_rows(own_rows: LocalProblem) -> Tensor:
    """Marks the rows in one cell. An end cell of a process stands for all those beyond it."""
    problem, local = own_rows.problem, own_rows.local
    above = (problem.first > 0) | (local.first == 0)
    below = (problem.last < local.size) | (local.first + local.size == local.count)
    return (problem.first == problem.last) & above & below


def _weights_at_cutpoints(own_rows: LocalProblem) -> Tensor:
    """(4, size): the rows in the cell below, in the cell above, and censored right and left."""
    problem, single = own_rows.problem, exact_rows(own_rows)
    weights = problem.row_weights
    pinned, none = weights * single, torch.zeros_like(weights)
    spanning = weights - pinned
    pairs = (none, pinned), (pinned, none), (spanning, none), (none, spanning)
    return torch.stack([problem.to_cutpoints(*pair) for pair in pairs])


def marginal_start(own_rows: LocalProblem) -> Cutpoints:
    """From the product-limit estimate, for the side that has more censoring."""
    local = own_rows.local
    below, above, right, left = local.summed(_weights_at_cutpoints(own_rows))
    is_last = torch.arange(local.size, device=left.device) + local.first == local.count - 1
    sums = local.owned(torch.stack([right, left, above * is_last])).sum(1)
    rights, lefts, top = local.processes.total(sums)
    if rights >= lefts:
        events = below + left
        gone, total = local.running(events + right)
        hazard = events / (total + top - gone + events + right)
        cdf = -local.running(torch.log1p(-hazard))[0].expm1()
    else:
        up_to = local.running(below + left)[0]
        falls = -torch.log1p((above + right) / up_to)
        before, total = local.running(falls)
        cdf = (total - before + falls).exp()
    return Cutpoints.from_probabilities(own_rows.problem.link, cdf)
