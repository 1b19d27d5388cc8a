"""Number the cells across processes, and set up each one's own problem and starting point."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.distributed.shards import Shard
from torchcpm.linear.distributed.stretch import Stretch
from torchcpm.linear.distributed.team import Team
from torchcpm.linear.solver.batch.cells import EXACT, LEFT, RIGHT
from torchcpm.linear.solver.problem import Problem
from torchcpm.links import Link
from torchcpm.outcomes import nudged


class Share(NamedTuple):
    """``values`` has each of the problem's cells' level, or -inf if no row here tells it.

    ``limits`` are the levels of a censored bottom and top, or else None.
    """

    problem: Problem
    stretch: Stretch
    values: Tensor
    limits: tuple[float | None, float | None]


def share_of(team: Team, rows: Shard, link: Link, tolerance: float) -> Share:
    value, (exact, left, right) = rows.value, (rows.kind == each for each in (EXACT, LEFT, RIGHT))
    greatest = value.masked_fill(~exact, -torch.inf).cummax(0).values
    extremes = [value.masked_fill(~marks, -torch.inf).max() for marks in (left, right)]
    extremes += [value.neg().masked_fill(~marks, -torch.inf).max() for marks in (left, right)]
    gathered = team.gather(torch.stack([greatest[-1], *extremes]))
    last_left, last_right, first_left, first_right = (
        gathered[:, 1:].amax(0) * gathered.new_tensor([1, 1, -1, -1])
    ).tolist()
    if last_left > first_right:
        raise ValueError(
            "distributed=True does not work when left- and right-censored rows overlap, since "
            "mass may then lie between the exact values. Fit on one process."
        )
    earlier = pad(gathered[: team.rank, 0], (1, 0), value=-torch.inf).max()
    new = exact & (
        nudged(value, -tolerance) > pad(greatest[:-1], (1, 0), value=-torch.inf).maximum(earlier)
    )
    counts = team.gather(new.sum()[None])[:, 0]
    seen, levels = new.cumsum(0) + counts[: team.rank].sum(), int(counts.sum())
    found = torch.stack([(left & (seen == 0)).sum(), (right & (seen == levels)).sum()])
    below, above = (team.total(found) > 0).tolist()
    cells = levels + below + above
    if cells < 2:
        raise ValueError("y has only 1 level. A model needs at least two distinct outcomes.")
    # A row touches the cutpoints on both sides of this cell; or if censored, the one above it.
    cell = seen.add_(below - 1)
    reach = torch.stack([cell[0] - 1, cell[-1]]).clamp(0, cells - 2)
    stretch = Stretch(team, team.gather(reach).tolist(), value.device)
    cell -= stretch.first
    first = (cell + right).masked_fill_(left, 0)
    last = cell.masked_fill(right, stretch.size)
    values = value.new_full((stretch.size + 1,), -torch.inf).scatter_reduce_(
        0, cell[exact], value[exact], "amax"
    )
    last = last if (first != last).any() else first
    problem = Problem(link, rows.X, first, last, stretch.size + 1, rows.weights, rows.offset)
    return Share(
        problem, stretch, values, (first_left if below else None, last_right if above else None)
    )


def exact_rows(share: Share) -> Tensor:
    """Marks the rows in one cell. An end cell of a stretch stands for all those beyond it."""
    problem, stretch = share.problem, share.stretch
    above = (problem.first > 0) | (stretch.first == 0)
    below = (problem.last < stretch.size) | (stretch.first + stretch.size == stretch.count)
    return (problem.first == problem.last) & above & below


def _weights_at_cutpoints(share: Share) -> Tensor:
    """(4, size): the rows in the cell below, in the cell above, and censored right and left."""
    problem, single = share.problem, exact_rows(share)
    weights = problem.Z.new_ones(len(problem)) if problem.weights is None else problem.weights
    pinned, none = weights * single, torch.zeros_like(weights)
    spanning = weights - pinned
    pairs = (none, pinned), (pinned, none), (spanning, none), (none, spanning)
    return torch.stack([problem.to_cutpoints(*pair) for pair in pairs])


def marginal_start(share: Share) -> Cutpoints:
    """From the product-limit estimate, for the side that has more censoring."""
    stretch = share.stretch
    below, above, right, left = stretch.summed(_weights_at_cutpoints(share))
    rights, lefts, top = stretch.team.total(
        stretch.owned(
            torch.stack(
                [
                    right,
                    left,
                    above
                    * (
                        torch.arange(stretch.size, device=left.device) + stretch.first
                        == stretch.count - 1
                    ),
                ]
            )
        ).sum(1)
    )
    if rights >= lefts:
        events = below + left
        gone, total = stretch.running(events + right)
        hazard = events / (total + top - gone + events + right)
        cdf = -stretch.running(torch.log1p(-hazard))[0].expm1()
    else:
        up_to = stretch.running(below + left)[0]
        falls = -torch.log1p((above + right) / up_to)
        before, total = stretch.running(falls)
        cdf = (total - before + falls).exp()
    return Cutpoints.from_probabilities(share.problem.link, cdf)
