"""Means of many rows that differ by more than a shift, in time that is linear in rows and levels.

A row's tail area is a smooth function of the cutpoint. So a sum over the cutpoints becomes one
over a few hundred nodes, and the cutpoints' covariance a matrix of that size.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks, spans
from torchcpm.distributions.panels import NODES, Panels
from torchcpm.linear.gradient import Gradient
from torchcpm.linear.index import Index
from torchcpm.linear.inference.estimates import Estimate
from torchcpm.linear.uncertainty.operators import Covariance

# With less mass than this in the levels averaged, the interpolation's error would show.
_LEAST_MASS = 1e-5


class InterpolatedMeans:
    """The mean of ``values``, which belong to the consecutive levels from ``start``.

    Args:
        panels: Over the cutpoints between those levels.
    """

    def __init__(
        self,
        index: Index,
        start: int,
        values: Tensor,
        panels: Panels,
        covariance: Covariance | None,
    ) -> None:
        self.values, self.steps, self.panels = values, values.diff(), panels._replace(known={})
        self.covariance = covariance
        stop, first = start + len(values), index.baseline.first
        self.inner = slice(first + start, first + stop - 1)
        # The cutpoints below and above the levels follow the nodes, as two more.
        ends = index.nearest_cutpoint(torch.tensor([start, stop], device=values.device))
        self.ends = first + ends
        self.is_closed = values.new_tensor([start > 0, stop < len(index.baseline)])
        self.nodes = torch.cat([panels.nodes, index.alpha[ends]])
        self.weights = torch.cat([self.panels.gather(self.steps), self.is_closed])

    def blocks(self, index: Index) -> list[slice]:
        count = len(self.nodes)
        return index.blocks(8 * count, 2 if index.is_shift_and_scale else count)

    def table(self, index: Index) -> Tensor:
        """Columns as in ``means._table``. A row that needs every cutpoint gets a NaN mean."""
        mean, gradient = self._mean(index)
        if gradient is None:
            return mean[:, None]
        slopes, by_gamma = gradient.by_cutpoint, gradient.by_gamma
        own, cross = self._through_nodes(slopes)
        return torch.column_stack([mean, own, -(slopes @ self.weights), cross, by_gamma])

    def estimate(self, index: Index) -> Estimate:
        """Its gradient is in the nodes, not the cutpoints, so only :meth:`variance` can take it."""
        mean, gradient = self._mean(index)
        assert gradient is not None
        return Estimate.exact(mean, gradient)

    def variance(self, gradient: Gradient) -> Tensor:
        assert self.covariance is not None
        _, slopes, by_gamma, _ = gradient.expanded()
        return self.covariance.combined(*self._through_nodes(slopes), by_gamma)

    def _mean(self, index: Index) -> tuple[Tensor, Gradient | None]:
        index = index.with_cutpoints(self.nodes)
        z, values = index.at(index.every), self.values
        above = index.link.sf(z)
        over_top = above[:, -1] * self.is_closed[1]
        mass = 1 - (1 - above[:, -2]) * self.is_closed[0] - over_top
        excess = above[:, :-2] @ self.weights[:-2] - over_top * (values[-1] - values[0])
        mean = (values[0] + excess / mass).masked_fill(mass < _LEAST_MASS, torch.nan)
        if self.covariance is None:
            return mean, None
        gradient, basis = _gradient(index)
        slopes = index.link.log_pdf(z).exp_().mul_(gradient.factor).div_(-mass[:, None])
        slopes[:, -2:] *= torch.stack([values[0] - mean, mean - values[-1]], 1) * self.is_closed
        h = slopes * self.weights
        by_gamma = torch.einsum("nk,nkp->np", h if basis is None else h @ basis, gradient.by_gamma)
        return mean, Gradient(None, slopes, by_gamma)

    def _through_nodes(self, slopes: Tensor) -> tuple[Tensor, Tensor]:
        among, with_gamma = self._covariances
        return (slopes @ among * slopes).sum(1), slopes @ with_gamma

    @cached_property
    def _covariances(self) -> tuple[Tensor, Tensor]:
        """Of the sums of cutpoints that the nodes stand for: among them, and with gamma."""
        covariance, count = self.covariance, len(self.nodes)
        assert covariance is not None
        eye = torch.eye(count, dtype=torch.float64, device=self.nodes.device)
        among = torch.empty_like(eye)
        # Each block reads the interpolation's weights again, so none is very small.
        blocks = bounded_blocks(count, covariance.width, eye.device)
        for block in min(blocks, spans(count, NODES // 2), key=len):
            h = eye.new_zeros(block.stop - block.start, covariance.cross.shape[1])
            h[:, self.inner] = self.panels.spread(eye[block, :-2]).mul_(self.steps)
            among[block] = self._to_nodes(
                covariance.times(h.index_add_(1, self.ends, eye[block, -2:]))
            )
        return among, self._to_nodes(covariance.cross).T

    def _to_nodes(self, by_cutpoint: Tensor) -> Tensor:
        inner = self.panels.gather(by_cutpoint[:, self.inner] * self.steps)
        return torch.cat([inner, by_cutpoint[:, self.ends]], 1)


def _gradient(index: Index) -> tuple[Gradient, Tensor | None]:
    """The index's gradient at every cutpoint; or at two, with what each counts at the others."""
    if not index.is_shift_and_scale:
        return index.gradient(index.every), None
    # It is then linear in the cutpoint.
    two = index.with_cutpoints(index.alpha.new_tensor([0, 1]))
    return two.gradient(two.every), torch.stack([1 - index.alpha, index.alpha], 1)
