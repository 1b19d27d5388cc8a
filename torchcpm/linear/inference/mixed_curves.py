"""Curves of a fit with random effects: for a group, or averaged over the population of groups."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.distributions.step import first_index
from torchcpm.linear.fitted.mixed_covariance import AUXILIARY
from torchcpm.linear.inference.curves import EVERY, Curves, Linearised
from torchcpm.linear.solver.mixed.averaging import averaged


class MixedCurves(Curves):
    """The index is G^-1 of the averaged CDF, so that every prediction reads it as usual."""

    @property
    def shifts_only(self) -> bool:
        columns = self.rows.columns
        alike = all((each == each[:1]).all() for k, each in columns.items() if k != "location")
        return super().shifts_only and "shift" not in columns and alike

    def index(self, j: Tensor, rows: Tensor | slice = EVERY) -> Tensor:
        own, link = super().index(j, rows), self.model.link
        if self._spread is None:
            return own
        return link.icdf(averaged(link.cdf, own, self._spread[rows]).clamp(1e-300, 1 - 2e-16))

    def gaps(self) -> Tensor:
        if self._spread is None:
            return super().gaps()
        return pad(self.index(self.every).diff().clamp(min=1e-300), (1, 1), value=torch.inf)

    def cell_of(self, target: Tensor) -> Tensor:
        if self._spread is None:
            return super().cell_of(target)
        return first_index(
            lambda cell: self.edges(cell + 1) >= target,
            len(self.levels),
            target.shape,
            target.device,
        )

    def linearised(self, j: Tensor, rows: Tensor | slice = EVERY) -> Linearised:
        cutpoint, slope, z, further = super().linearised(j, rows)
        model, columns, p = self.model, self.rows.columns, len(self.model.beta)
        fixed, size = len(model.names) - p, len(model.gamma) - p
        extras = z.new_zeros(len(z), j.shape[1], size + AUXILIARY)
        if further is not None:
            extras[..., :fixed] = further
        if "shift" in columns:
            z = z + columns["shift slope"][rows, :p]
            extras += columns["shift slope"][rows, None, p:]
        if self._spread is None:
            return Linearised(cutpoint, slope, z, extras)
        link, spread, own = model.link, self._spread[rows], super().index(j, rows)

        def density_and_slope(at: Tensor) -> Tensor:
            density = link.log_pdf(at).exp()
            return torch.stack([density, (density * link.log_pdf_slope(at)).nan_to_num(0)])

        # The averaged CDF solves the heat equation: its slope in the variance is half its bend.
        density, bend = averaged(density_and_slope, own, spread)
        per_variance = (bend / density / 2).nan_to_num(0, 0, 0)
        extras[..., fixed:size] -= (per_variance * slope)[..., None] * columns["variance slope"][
            rows, None
        ]
        if self.rate is not None:
            scale = columns["scale"][rows, None]
            shrinkage = 2 * per_variance * spread.square() / slope
            extras[..., fixed - scale.shape[2] : fixed] += shrinkage[..., None] * scale
        stretch = (density.log() - link.log_pdf(self.index(j, rows))).exp()
        return Linearised(cutpoint, slope * stretch, z, extras)

    @cached_property
    def _spread(self) -> Tensor | None:
        """(n, 1): the standard deviation of the effects to average over, on the link's scale."""
        variance = self.rows.columns.get("variance")
        if variance is None or not variance.any():
            return None
        return self._scaled(variance.sqrt(), EVERY)
