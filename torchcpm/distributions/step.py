"""The distribution that a step transformation gives: mass on each level."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import is_traced
from torchcpm.distributions.base import nan_where_invalid
from torchcpm.distributions.blocks import DIRECT_ENTRIES, Table, map_scaled, map_smooth
from torchcpm.distributions.latent import LatentDistribution, capped_log_cell, rescaled
from torchcpm.distributions.panels import Panels, panel_width
from torchcpm.distributions.search import first_index
from torchcpm.elementary import count_below
from torchcpm.inputs.precision import aligned
from torchcpm.likelihood import Cutpoints, pick
from torchcpm.links import Link
from torchcpm.outcomes import Censored, Outcome
from torchcpm.outcomes.levels import Levels


class StepDistribution(LatentDistribution):
    """P(Y <= v[j]) = G((alpha[j] - eta) / scale), as :class:`~torchcpm.CPMHead` returns.

    ``log_prob`` is the log mass of the cell that holds a value. It is not a density. A
    declared category that training lacked has none.

    Example:
        >>> dist = torchcpm.CPMHead.from_outcomes([1.0, 2.0, 6.0])(torch.zeros(1))
        >>> dist.icdf(0.5).item(), round(dist.mean.item(), 6)
        (2.0, 3.0)
    """

    is_discrete = True
    # Whether the levels are all the values that have mass, not the ends of cells around them.
    exhaustive = False

    def __init__(
        self,
        link: Link,
        levels: Levels,
        cutpoints: Cutpoints,
        eta: Tensor,
        log_scale: Tensor | None,
        dtype: torch.dtype,
    ) -> None:
        self.cutpoints = cutpoints
        self._describe(link, levels, eta, log_scale, dtype)

    def _describe(
        self, link: Link, levels: Levels, eta: Tensor, log_scale: Tensor | None, dtype: torch.dtype
    ) -> None:
        self.link, self.levels = link, levels
        self.eta, self.log_scale = eta, log_scale
        value_dtype = dtype if levels.values.dtype == torch.float32 else torch.float64
        super().__init__(eta.shape, dtype, value_dtype, eta.device, eta.dtype)

    def _expanded(self, batch_shape: Any) -> "StepDistribution":
        log_scale = None if self.log_scale is None else self.log_scale.expand(batch_shape)
        eta = self.eta.expand(batch_shape)
        twin = StepDistribution(self.link, self.levels, self.cutpoints, eta, log_scale, self.dtype)
        twin.exhaustive, twin.huge = self.exhaustive, self.huge
        return twin

    def _cell(self, y: Outcome) -> list[Tensor]:
        low, high, gap = self.cutpoints.cells(*self.levels.cells_of(y))
        return [rescaled(z, self.log_scale) for z in (low - self.eta, high - self.eta, gap)]

    def _every_cell(self) -> list[Tensor]:
        """The standardised lower edges, upper edges and widths, each (..., K)."""
        log_scale = None if self.log_scale is None else self.log_scale[..., None]
        edges = rescaled(self.cutpoints.padded() - self.eta[..., None], log_scale)
        gaps = rescaled(pad(self.cutpoints.gaps, (1, 1), value=torch.inf), log_scale)
        return [edges[..., :-1], edges[..., 1:], gaps]

    def _log_mass(self, y: Outcome) -> Tensor:
        return self.link.log_cell(*self._cell(y))

    def _log_prob(self, y: Outcome) -> Tensor:
        log_prob = self._log_mass(y)
        if self.exhaustive and not isinstance(y, Censored):
            levels = self.levels
            known = torch.eq(*aligned(pick(levels.values, levels.cell_of(y)), y))
            known = known | levels.beyond_censoring(y)
            log_prob = log_prob.masked_fill(~known, -torch.inf)
        return nan_where_invalid(log_prob, y)

    def _loss(self, y: Outcome) -> Tensor:
        return nan_where_invalid(-capped_log_cell(self.link, *self._cell(y)), y)

    def _log_probs(self) -> Tensor:
        return self.link.log_cell(*self._every_cell())

    def _standardised_range(self, y: Outcome) -> tuple[Tensor, Tensor]:
        edges = self.cutpoints.cells(*self.levels.cells_of(y))[:2]
        low, high = (rescaled(edge - self.eta, self.log_scale) for edge in edges)
        return low, high

    def _standardised(self, y: Tensor) -> Tensor:
        edge = pick(self.cutpoints.padded(), self.levels.count_up_to(y))
        return rescaled(edge - self.eta, self.log_scale)

    def _icdf(self, q: Tensor) -> Tensor:
        # Bisect on the rounded CDF itself, so that icdf(cdf(v)) is v.
        q = q.to(self.dtype)
        return self._first_level(
            lambda z: (self.link.cdf(z).to(self.dtype) >= q) & ((q < 1) | z.isinf()), q.shape
        )

    def _from_latent(self, z: Tensor) -> Tensor:
        return self._first_level(lambda top: top >= z, z.shape)

    def _first_level(self, holds: Callable[[Tensor], Tensor], shape: torch.Size) -> Tensor:
        """The least level whose standardised upper edge meets a monotone condition."""
        edges = self.cutpoints.padded().detach()

        def reaches(cell: Tensor) -> Tensor:
            return holds(rescaled(pick(edges, cell + 1) - self.eta, self.log_scale))

        values = self.levels.values
        with torch.no_grad():
            shape = torch.broadcast_shapes(shape, self.batch_shape)
            found = pick(values, first_index(reaches, len(values), shape, self.device))
        if self.huge:
            return found
        return found.to(self.value_dtype).masked_fill(self.eta.isnan(), torch.nan)

    @property
    def _censored_ends(self) -> tuple[bool, bool]:
        return self.levels.open_below, self.levels.open_above

    def _level_values(self) -> Tensor:
        return self.levels.values

    def _breakpoints(self) -> Tensor:
        return self.levels.values.to(self.compute_dtype)

    def _moment(self, power: int, about: Tensor | None = None) -> Tensor:
        values = self._breakpoints()
        if about is None:
            return self._mean_of(values)
        if power != 2 or is_traced() or self.compute_dtype != torch.float64 or not self._is_large:
            return super()._moment(power, about)
        # Moments about one level serve every row, so they can be interpolated.
        centre = values[(len(values) - 1) // 2]
        first, second = (self._mean_of((values - centre) ** each) for each in (1, 2))
        return (second - first.square()).clamp(min=0) + (first + centre - about).square()

    @property
    def _is_large(self) -> bool:
        # An entry of the general integral costs many of a mean's.
        return 16 * self.batch_shape.numel() * len(self.levels) > DIRECT_ENTRIES

    def _mean_of(self, values: Tensor) -> Tensor:
        """Of a score (K,) for each level."""
        # Summing outwards from a central level keeps a far tail from cancelling the rest.
        centre, steps = (len(values) - 1) // 2, values.diff()

        def mean(z: Tensor) -> Tensor:
            above = self.link.sf(z[:, centre:]) @ steps[centre:]
            return (above - self.link.cdf(z[:, :centre]) @ steps[:centre])[:, None]

        def from_nodes(panels: Panels) -> Table:
            is_above = torch.arange(len(steps), device=self.device) >= centre
            above, below = panels.gather(steps * is_above), panels.gather(steps * ~is_above)
            return lambda z, _: (self.link.sf(z) @ above - self.link.cdf(z) @ below)[:, None]

        return values[centre] + self._by_row(mean, from_nodes, self.batch_shape, None)[..., 0]

    def _crps(self, y: Tensor) -> Tensor:
        values = self._breakpoints()
        steps = values.diff()

        def at_levels(z: Tensor) -> Tensor:
            below = (self.link.cdf(z).square() * steps).cumsum(1)
            above = (self.link.sf(z).square() * steps).flip(1).cumsum(1).flip(1)
            return pad(below, (1, 0)) + pad(above, (0, 1))

        def from_nodes(panels: Panels) -> Table:
            whole, before = panels.gather(steps), panels.gather_before(steps)

            def table(z: Tensor, levels: Any) -> Tensor:
                below, above = self.link.cdf(z).square(), self.link.sf(z).square()
                parts = [(before(each) * (below - above)).sum(1) for each in levels.T]
                return torch.stack(parts, 1) + (above @ whole)[:, None]

            return table

        # The score is linear in y between levels, and has slope one outside them.
        inside = y.clamp(values[0], values[-1])
        cell = count_below(values[1:-1], inside)
        shape = torch.broadcast_shapes(y.shape, self.batch_shape)
        scores = self._by_row(at_levels, from_nodes, shape, torch.stack([cell, cell + 1], -1))
        share = (inside - pick(values, cell)) / pick(steps, cell).clamp(
            min=torch.finfo(y.dtype).tiny
        )
        return scores[..., 0] + share * scores.diff()[..., 0] + (y - inside).abs()

    def _by_row(
        self,
        table: Callable[[Tensor], Tensor],
        from_nodes: Callable[[Panels], Table],
        shape: torch.Size,
        columns: Tensor | None,
    ) -> Tensor:
        """Apply a table of the standardised cutpoints (rows, K - 1) to every row of ``shape``."""
        alpha, eta = self.cutpoints.values, self.eta.expand(shape).reshape(-1)
        inputs = alpha, eta, self.log_scale
        trains = any(each is not None and each.requires_grad for each in inputs)
        if torch.is_grad_enabled() and not trains and not is_traced():
            # Blocks would be checkpointed, and the first of those imports torch's compiler.
            with torch.no_grad():
                return self._by_row(table, from_nodes, shape, columns)
        if columns is not None:
            columns = columns.expand(*shape, 2).reshape(-1, 2)
        if alpha.ndim > 1:
            log_scale = None if self.log_scale is None else self.log_scale[..., None]
            z = rescaled(alpha - self.eta[..., None], log_scale)
            flat = table(z.expand(*shape, -1).reshape(-1, z.shape[-1]))
            flat = flat if columns is None else flat.gather(1, columns)
        elif self.log_scale is None:
            flat = map_smooth(lambda at: table(alpha - at[:, None]), len(alpha), eta, columns)
        else:
            rate = torch.exp(-self.log_scale).expand(shape).flatten()
            # A squared tail area changes faster than the area.
            width = panel_width(self.link) / 1.5
            flat = map_scaled(table, from_nodes, alpha, eta, rate, columns, width)
        return flat.reshape(*shape, flat.shape[-1])
