"""Interpolate a smooth function of one number from Chebyshev nodes, a panel at a time."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.links import Link, link_key

NODES = 20
# The widths of the panels on which those reproduce a link to about 1e-11; for any other link, 1.
_WIDTHS = {"logit": 3.0, "probit": 2.0}
_MOST_NODES = 4096


def panel_width(link: Link) -> float:
    return _WIDTHS.get(link_key(link), 1.0)


def unit_nodes(like: Tensor) -> Tensor:
    """The nodes of a panel from 0 to 1."""
    angles = torch.arange(0.5, NODES, dtype=like.dtype, device=like.device) * (math.pi / NODES)
    return (angles.cos() + 1) / 2


def node_weights(x: Tensor) -> Tensor:
    """(n, NODES): what each node's value counts at points x (n,) between 0 and 1."""
    return _chebyshev(2 * x - 1) @ torch.linalg.inv(_chebyshev(2 * unit_nodes(x) - 1))


class Panels(NamedTuple):
    """Few ``nodes`` that stand in for many increasing points. A sparse panel keeps its points.

    ``runs`` pairs each stretch of points with its nodes and, if interpolated, its panel's start.
    ``known`` keeps each panel's weights once they are found, which takes NODES numbers a point.
    """

    points: Tensor
    nodes: Tensor
    width: float
    runs: list[tuple[slice, slice, float | None]]
    known: dict[float, Tensor] | None = None

    @classmethod
    def over(cls, points: Tensor, width: float) -> "Panels":
        floors, counts = (points / width).floor().unique_consecutive(return_counts=True)
        full = counts > NODES
        starts, stops = (counts.cumsum(0) - counts)[full].tolist(), counts.cumsum(0)[full].tolist()
        runs: list[tuple[slice, slice, float | None]] = []
        nodes, done, used = [], 0, 0
        for start, stop, floor in zip(
            [*starts, len(points)], [*stops, None], [*floors[full].tolist(), 0], strict=True
        ):
            runs.append((slice(done, start), slice(used, used + start - done), None))
            nodes.append(points[done:start])
            used += start - done
            if stop is not None:
                runs.append((slice(start, stop), slice(used, used + NODES), floor))
                nodes.append((floor + unit_nodes(points)) * width)
                done, used = stop, used + NODES
        return cls(points, torch.cat(nodes), width, runs)

    def spread(self, by_node: Tensor) -> Tensor:
        """Values (..., nodes) at the points."""
        parts = [
            by_node[..., nodes]
            if floor is None
            else by_node[..., nodes] @ self._weights(own, floor).T
            for own, nodes, floor in self.runs
        ]
        return torch.cat(parts, -1)

    def gather(self, by_point: Tensor) -> Tensor:
        """The transpose of :meth:`spread`: weights (..., points) moved to the nodes."""
        parts = [
            by_point[..., own] if floor is None else by_point[..., own] @ self._weights(own, floor)
            for own, _, floor in self.runs
        ]
        return torch.cat(parts, -1)

    def gather_before(self, by_point: Tensor) -> Callable[[Tensor], Tensor]:
        """For counts (n,), the :meth:`gather` (n, nodes) of only so many of the first weights."""
        totals = [
            None
            if floor is None
            else pad((by_point[own, None] * self._weights(own, floor)).cumsum(0), (0, 0, 1, 0))
            for own, _, floor in self.runs
        ]
        place = torch.arange(len(by_point), device=by_point.device)

        def gathered(counts: Tensor) -> Tensor:
            parts = [
                by_point[own] * (place[own] < counts[:, None])
                if total is None
                else total[(counts - own.start).clamp(0, len(total) - 1)]
                for (own, _, _), total in zip(self.runs, totals, strict=True)
            ]
            return torch.cat(parts, 1)

        return gathered

    def _weights(self, own: slice, floor: float) -> Tensor:
        known = {} if self.known is None else self.known
        if floor not in known:
            known[floor] = node_weights(self.points[own] / self.width - floor)
        return known[floor]


def panels_by_rate(
    points: Tensor, rate: Tensor, width: float
) -> Iterator[tuple[Tensor, Panels | None]]:
    """Groups of rows, each with panels for functions of its ``rate`` (n,) times the points.

    A row with a greater rate needs narrower panels, which the others should not pay for. The
    panels are None where they would save little.
    """
    groups, place = (rate.detach().log2() / 2).ceil().nan_to_num().unique(return_inverse=True)
    for group in range(len(groups)):
        rows, panels = (place == group).nonzero()[:, 0], None
        if len(rows) > NODES and 0 < (most := float(rate.detach()[rows].max())) < math.inf:
            panels = Panels.over(points, width / most)
        enough = min(len(rows), len(points) // 2, _MOST_NODES)
        yield rows, panels if panels is not None and len(panels.nodes) < enough else None


def _chebyshev(x: Tensor) -> Tensor:
    terms = [torch.ones_like(x), x]
    while len(terms) < NODES:
        terms.append(2 * x * terms[-1] - terms[-2])
    return torch.stack(terms).T
