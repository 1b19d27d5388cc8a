"""The data of a linear fit, arranged for the solvers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import row_blocks, uses_shortcuts
from torchcpm.inputs.arrays import are_whole
from torchcpm.likelihood import Cutpoints, OpenRows, has_closed_form
from torchcpm.linear.solver.blocks import Block, Runs
from torchcpm.linear.solver.random_effects import RandomEffects
from torchcpm.linear.solver.segments import Segments
from torchcpm.links import Link
from torchcpm.outcomes.nonparametric import marginal_masses

# From this many rows a cell, summing each cell by itself beats one scatter.
_LONG_RUN = 2000


class Point(NamedTuple):
    """Coefficients of the whitened location, shape and scale columns, and theta; the cutpoints."""

    gamma: Tensor
    cutpoints: Cutpoints


class Shape(NamedTuple):
    """Effects that change along the outcome: each of ``columns`` (q, n) times each of ``basis``.

    ``basis`` (m, K + 1) has a value at every cell edge. The coefficients are laid out (q, m).
    """

    columns: Tensor
    basis: Tensor

    @property
    def size(self) -> int:
        return len(self.columns) * len(self.basis)


@dataclass(frozen=True)
class Problem:
    """Rows sorted by outcome. Row i lies between cell edges ``first[i]`` and ``last[i] + 1``.

    Attributes:
        Z: (p, n) whitened predictors.
        cells: K. The K + 1 edges are -inf, the cutpoints and +inf.
        penalty: Square; the objective is the log-likelihood minus gamma' penalty gamma / 2.
        edges: Where each segment's cells start, and K. A segment, such as a stratum, has its own A
            from -inf to +inf. The cutpoint between two segments is an idle one.
        shapes: Effects that differ between cutpoints.
        U: (m, n) whitened predictors of the log scale.
        window: Each row's first and last cell among those in which it could have been seen.
        settled: Whether every cell is known to have mass.
    """

    link: Link
    Z: Tensor
    first: Tensor
    last: Tensor
    cells: int
    weights: Tensor | None = None
    offset: Tensor | None = None
    penalty: Tensor | None = None
    edges: Tensor | None = None
    shapes: tuple[Shape, ...] = ()
    U: Tensor | None = None
    window: tuple[Tensor, Tensor] | None = None
    settled: bool = False
    random: RandomEffects | None = None

    def __len__(self) -> int:
        return self.first.shape[0]

    @cached_property
    def sizes(self) -> list[int]:
        """How many coefficients the location, each shape, the scale and any random effects have."""
        return [
            len(self.Z),
            *(each.size for each in self.shapes),
            0 if self.U is None else len(self.U),
            *([] if self.random is None else [sum(self.random.sizes)]),
        ]

    @property
    def is_plain(self) -> bool:
        return self.edges is self.window is self.U is self.random is None and not self.shapes

    @cached_property
    def contributions(self) -> list[tuple["Problem", int]]:
        """The log-likelihood is a signed sum: log P(the rows' cells) - log P(their windows)."""
        if self.window is None:
            return [(self, 1)]
        first, last = self.window
        return [(self, 1), (replace(self, first=first, last=last, window=None), -1)]

    @cached_property
    def segments(self) -> Segments:
        edges = self.first.new_tensor([0, self.cells]) if self.edges is None else self.edges
        return Segments.between(edges, self.cells)

    @cached_property
    def total_weight(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

    @cached_property
    def counts_rows(self) -> bool:
        """Whether the weights can be frequencies; fractions can only be sampling weights."""
        return self.weights is None or are_whole(self.weights)

    @property
    def row_weights(self) -> Tensor:
        """The weights, or ones if there are none."""
        return self.Z.new_ones(()).expand(len(self)) if self.weights is None else self.weights

    @property
    def copies(self) -> Tensor:
        """How many observations each row stands for."""
        return self.row_weights if self.counts_rows else self.Z.new_ones(()).expand(len(self))

    @cached_property
    def spans_cells(self) -> bool:
        return self.first is not self.last and bool((self.first != self.last).any())

    @cached_property
    def blocks(self) -> list[Block]:
        return [self._block(rows) for rows in row_blocks(len(self), len(self.Z), self.Z.device)]

    @cached_property
    def all_rows(self) -> Block:
        whole = len(row_blocks(len(self), len(self.Z), self.Z.device)) == 1
        return self.blocks[0] if whole else self._block(slice(0, len(self)))

    @cached_property
    def outer_edges(self) -> tuple[bool, Tensor, Tensor]:
        """Whether the lowest and highest edge are infinite or finite stand-ins; and each, (1,)."""
        infinite = self.is_plain and has_closed_form(self.link, self.Z.device)
        top = self.Z.new_full((1,), torch.inf if infinite else 1.0)
        return infinite, -top, top

    @cached_property
    def bridge_rows(self) -> Tensor | None:
        """The rows closed at both ends that span several cells."""
        if not self.spans_cells:
            return None
        below, above = self.open_ends(self.first, self.last)
        rows = (~below & ~above & (self.first != self.last)).nonzero()[:, 0]
        return rows if len(rows) else None

    @cached_property
    def optional_cells(self) -> Tensor | None:
        """Marks the inner cells (K - 2,) that are no row's only cell, so may get no mass."""
        if self.settled or not self.spans_cells:
            return None
        own = self.first.new_zeros(self.cells)
        optional = own.scatter_add_(0, self.first, (self.first == self.last).long())[1:-1] == 0
        if self.edges is not None:
            optional &= ~self.segments.free_gaps
        return optional if optional.any() else None

    def eta(self, gamma: Tensor, rows: slice = slice(None)) -> Tensor:
        return self._eta(gamma, self.Z[:, rows], rows)

    def eta_in(self, gamma: Tensor, block: Block) -> Tensor:
        return self._eta(gamma, block.Z, block.rows)

    def _eta(self, gamma: Tensor, Z: Tensor, rows: slice) -> Tensor:
        p = Z.shape[0]
        eta = torch.mv(Z.T, gamma if gamma.shape[0] == p else gamma[:p])
        return eta if self.offset is None else eta + self.offset[rows]

    def log_scale(self, gamma: Tensor, rows: slice = slice(None)) -> Tensor | None:
        if self.U is None:
            return None
        return gamma.split(self.sizes)[1 + len(self.shapes)] @ self.U[:, rows]

    def shape_curves(self, gamma: Tensor) -> list[Tensor]:
        """For each shape, its columns' coefficients (q, K + 1) at every cell edge."""
        parts = gamma.split(self.sizes)[1 : 1 + len(self.shapes)]
        pairs = zip(self.shapes, parts, strict=True)
        return [part.view(len(shape.columns), -1) @ shape.basis for shape, part in pairs]

    def shape_effects(
        self, gamma: Tensor, edge: Tensor, rows: slice = slice(None)
    ) -> Tensor | float:
        """What the shapes add to eta at one edge of each row."""
        pairs = zip(self.shapes, self.shape_curves(gamma), strict=True)
        return sum((curve[:, edge] * shape.columns[:, rows]).sum(0) for shape, curve in pairs)

    def open_ends(self, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        if self.edges is None:
            return first == 0, last == self.cells - 1
        return self.segments.bottoms[first], self.segments.tops[last]

    def truncated_rows(self) -> tuple[int, int]:
        """How many rows' windows leave out some levels: below, and above."""
        if self.window is None:
            return 0, 0
        below, above = self.open_ends(*self.window)
        return int((~below).sum()), int((~above).sum())

    def to_cutpoints(self, low: Tensor, high: Tensor) -> Tensor:
        """Sum values (..., n) at each row's two ends into (..., K - 1)."""
        table = low.new_zeros(*low.shape[:-1], self.cells + 1)
        self.all_rows.add_to_ends(table, low, high)
        return table[..., 1:-1]

    def heights(self, gaps: Tensor) -> Tensor:
        """The cutpoints with these gaps, when the middle one of each segment is zero."""
        if self.edges is None:
            heights = torch.cat([gaps.new_zeros(1), gaps]).cumsum_(0)
            return heights - heights[gaps.shape[0] // 2]
        return self.segments.heights(gaps)

    def without_random(self) -> "Problem":
        if self.random is None:
            return self
        fixed = slice(-sum(self.random.sizes))
        penalty = None if self.penalty is None else self.penalty[fixed, fixed]
        return replace(self, random=None, penalty=penalty)

    def without_parts(self) -> "Problem":
        """The outcomes, weights and offset alone."""
        return replace(self, Z=self.Z[:0], shapes=(), U=None, random=None, penalty=None)

    def take(self, rows: Tensor) -> "Problem":
        """The same model and cells for these rows, which keep their order and may repeat."""

        def taken(values: Any) -> Any:
            return None if values is None else values.index_select(-1, rows)

        random = self.random
        if random is not None:
            factors = (
                each._replace(codes=taken(each.codes), columns=taken(each.columns))
                for each in random.factors
            )
            random = replace(random, factors=tuple(factors))
        return replace(
            self,
            Z=taken(self.Z),
            first=taken(self.first),
            last=taken(self.last),
            weights=taken(self.weights),
            offset=taken(self.offset),
            shapes=tuple(Shape(taken(columns), basis) for columns, basis in self.shapes),
            U=taken(self.U),
            window=self.window and (taken(self.window[0]), taken(self.window[1])),
            random=random,
        )

    def without_rows(self) -> "Problem":
        return self.take(self.first[:0])

    def penalty_at(self, gamma: Tensor) -> Tensor | float:
        return 0.0 if self.penalty is None else gamma @ self.penalty @ gamma / 2

    def marginal_cdf(self) -> Tensor:
        """At each cutpoint, within its segment; one half at an idle one."""
        if self.edges is None and self.window is None:
            return marginal_masses(self.first, self.last, self.weights, self.cells).cumsum_(0)[:-1]
        return self.segments.marginal_cdf((self.first, self.last), self.window, self.row_weights)

    def on_cells(self, kept: Tensor | None) -> "Problem":
        """The same rows when only the marked cells (K,) have mass; None marks them all."""
        if kept is None:
            return self
        before = pad(kept.cumsum(0), (1, 0))
        first, last = before[self.first], before[self.last + 1] - 1
        edges = None if self.edges is None else before[self.edges]
        window = self.window and (before[self.window[0]], before[self.window[1] + 1] - 1)
        return replace(
            self, first=first, last=last, cells=int(before[-1]), edges=edges, window=window
        )

    def _block(self, rows: slice) -> Block:
        if not self.spans_cells and self.edges is None and len(self) and self._ascending:
            return self._sorted_block(rows)
        first, last, Z = self.first[rows], self.last[rows], self.Z[:, rows]
        below, above = self.open_ends(first, last)
        open_rows = OpenRows(*(marks.nonzero()[:, 0] for marks in (below, above, below & above)))
        if not self.spans_cells and len(first) and (first.diff() == 1).all():
            start, stop = int(first[0]), int(first[0]) + len(first)
            return Block(rows, Z, slice(start, stop), slice(start + 1, stop + 1), open_rows)
        return Block(rows, Z, first, last + 1, open_rows)

    @cached_property
    def _ascending(self) -> bool:
        """Whether each row's cell is the last row's or the next."""
        if len(self) < 2:
            return True
        least, most = (self.first[1:] - self.first[:-1]).aminmax()
        return int(least) >= 0 and int(most) <= 1

    def _sorted_block(self, rows: slice) -> Block:
        first, Z, count = self.first[rows], self.Z[:, rows], rows.stop - rows.start
        start, stop = int(first[0]), int(first[-1]) + 1
        if stop - start == count:
            lowest, highest = int(start == 0), count - (stop == self.cells)
        else:
            ends = first.new_tensor([1, self.cells - 1])
            lowest, highest = torch.searchsorted(first, ends).tolist()
        below = torch.arange(lowest, device=first.device)
        open_rows = OpenRows(below, torch.arange(highest, count, device=first.device), below[:0])
        if stop - start == count:
            return Block(rows, Z, slice(start, stop), slice(start + 1, stop + 1), open_rows)
        if uses_shortcuts(first.device) and (stop - start) * _LONG_RUN < count:
            places = torch.searchsorted(first, torch.arange(start, stop + 1, device=first.device))
            counts = places.diff().tolist()
            return Block(rows, Z, Runs(start, counts), Runs(start + 1, counts), open_rows)
        return Block(rows, Z, first, first + 1, open_rows)
