"""The columns of X as the penalty sees them: standardised, and whitened within each group.

X is never copied. Only the columns that the solver asks for are built.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks, spans, uses_shortcuts
from torchcpm.inputs.messages import listed
from torchcpm.linear.design.whitening import rough_centre
from torchcpm.linear.path.penalty import Penalty

COLLINEAR = 1e-10
# Standardised columns this close are copies, as those that float32 rounded are.
_SAME = 1e-6
_CACHED_ENTRIES = 2**16


class Predictors(NamedTuple):
    """X (n, p) of any precision, and what the user chose for each column.

    Attributes:
        factors: (p,) penalty factors, which are equal within a group.
        leader: As in :class:`Penalty`.
    """

    X: Tensor
    names: list[str]
    factors: Tensor
    leader: Tensor | None
    l1_ratio: float


class _Groups(NamedTuple):
    """All g groups of one size d: their ``columns`` (g, d), and symmetric ``whiten`` (g, d, d)."""

    columns: Tensor
    whiten: Tensor


class StandardColumns:
    """For the ``rows`` (n,) of X, in that order and with those ``weights``.

    Attributes:
        centre, spread: (p,) the weighted means and standard deviations.
        usable: (p,) marks the columns that can enter: their group varies, is not barred, and
            under the lasso is no copy of another column.
        thresholds: (p,) what a pure lasso's penalty would weigh each column's group by.
    """

    def __init__(self, predictors: Predictors, rows: Tensor, weights: Tensor | None) -> None:
        self._X, self._rows = predictors.X, rows
        self.l1_ratio = predictors.l1_ratio
        shares = torch.ones_like(rows, dtype=torch.float64) if weights is None else weights
        shares = shares / shares.sum()
        self.centre, spread = self._moments(shares, predictors.names)
        self.spread = spread
        self._per_spread = spread.reciprocal().masked_fill_(spread == 0, 0)
        self._groups: list[_Groups] = []
        rank = (spread > 0).double()
        for columns in _groups_by_size(predictors.leader):
            whiten, ranks = _inverse_root(self._correlations(columns, shares))
            self._groups.append(_Groups(columns, whiten))
            rank[columns] = ranks[:, None].double().expand_as(columns)
        self.usable = (rank > 0) & predictors.factors.isfinite()
        if predictors.l1_ratio == 1:
            self.usable &= ~self._copies(predictors)
        factors = predictors.factors.where(self.usable, 1)
        self.thresholds = factors * rank.clamp(min=1).sqrt()
        self.penalty = Penalty(
            lasso=predictors.l1_ratio * self.thresholds,
            ridge=(1 - predictors.l1_ratio) * factors,
            leader=predictors.leader,
        )
        self.unpenalised = self.usable & (factors == 0)

    def take(self, columns: Tensor) -> Tensor:
        """These columns, which hold whole groups, laid out (k, n)."""
        Z = self._standardised(columns)
        if not self._groups:
            return Z
        place = torch.full_like(self.usable, -1, dtype=torch.int64)
        place[columns] = torch.arange(len(columns), device=columns.device)
        for members, whiten in self._groups:
            chosen = place[members[:, 0]] >= 0
            own = place[members[chosen]]
            Z[own] = whiten[chosen] @ Z[own]
        return Z

    def products(self, values: Tensor) -> Tensor:
        """Every column's inner product (p,) with ``values`` (n,), in one pass over X."""
        X = self._X
        by_row = values.new_zeros(len(X)).index_copy_(0, self._rows, values)
        total = self.centre * -values.sum()
        if X.dtype == torch.float64:
            total.addmv_(X.T, by_row)
        else:
            for block in self._blocks(len(X)):
                total.addmv_(X[block].double().T, by_row[block])
        return self._whitened(total.mul_(self._per_spread))

    def to_beta(self, gamma: Tensor) -> Tensor:
        """Coefficients (p,) on X's scale."""
        return self._whitened(gamma.clone()).mul_(self._per_spread)

    def _copies(self, predictors: Predictors) -> Tensor:
        """Marks each lone column that repeats another, earlier or less penalised, up to its sign.

        The lasso is indifferent to how copies share a coefficient, so one may have it all.
        """
        steps = torch.arange(len(self._rows), dtype=torch.float64, device=self._rows.device)
        probes = ((rate * steps.square()).sin() for rate in (1.0, 0.37, 0.59))
        sketches = torch.stack([self.products(probe) for probe in probes])
        sketches *= sketches[0].sign()
        candidates = self.usable.clone()
        for columns, _ in self._groups:
            candidates[columns] = False
        order = candidates.nonzero()[:, 0]
        order = order[sketches[0, order].argsort()]
        differs = sketches[:, order].diff().abs().amax(0) > _SAME * len(steps) ** 0.5
        kind = torch.zeros_like(self.usable, dtype=torch.int64)
        kind[order[1:]] = differs.cumsum(0)
        order = order.sort().values
        for key in (predictors.factors, kind):
            order = order[key[order].argsort(stable=True)]
        copies = torch.zeros_like(self.usable)
        copies[order[1:]] = kind[order].diff() == 0
        return copies

    def _whitened(self, values: Tensor) -> Tensor:
        for columns, whiten in self._groups:
            values[columns] = (whiten @ values[columns][..., None])[..., 0]
        return values

    def _standardised(self, columns: Tensor) -> Tensor:
        Z = self.centre.new_empty(len(columns), len(self._rows))
        for block in bounded_blocks(len(columns), len(self._X), Z.device):
            part = self._X.T.index_select(0, columns[block])
            Z[block] = part.gather(1, self._rows.expand(len(part), -1))
        return Z.sub_(self.centre[columns, None]).mul_(self._per_spread[columns, None])

    def _moments(self, shares: Tensor, names: list[str]) -> tuple[Tensor, Tensor]:
        """The weighted means and standard deviations; the latter exactly 0 for a constant."""
        rough = rough_centre(self._X[self._rows[:: max(1, len(self._rows) // 3)]])
        mean, square = torch.zeros_like(rough), torch.zeros_like(rough)
        for block in self._blocks(len(self._rows)):
            part = self._X.index_select(0, self._rows[block]).double().sub_(rough)
            mean.addmv_(part.T, shares[block])
            square.addmv_(part.square_().T, shares[block])
        if not square.isfinite().all():
            huge = (names[i] for i in (~square.isfinite()).nonzero()[:, 0].tolist())
            raise ValueError(f"X: column {listed(huge)} overflows. Rescale it.")
        spread = square.sub_(mean.square()).clamp_(min=0).sqrt_()
        return rough + mean, spread.masked_fill_(spread <= 1e-14 * rough.abs(), 0)

    def _correlations(self, columns: Tensor, shares: Tensor) -> Tensor:
        found = []
        for block in bounded_blocks(len(columns), columns.shape[1] * len(shares), shares.device):
            Z = self._standardised(columns[block].flatten()).unflatten(0, columns[block].shape)
            found.append((Z * shares) @ Z.mT)
        return torch.cat(found)

    def _blocks(self, rows: int) -> list[slice]:
        width, device = self._X.shape[1], self._X.device
        if uses_shortcuts(device):
            return spans(rows, _CACHED_ENTRIES // max(1, width))
        return bounded_blocks(rows, width, device)


def _inverse_root(correlations: Tensor) -> tuple[Tensor, Tensor]:
    """The symmetric root of the pseudo-inverse of each matrix (..., d, d), and its rank."""
    values, vectors = torch.linalg.eigh(correlations)
    real = values > COLLINEAR
    return (vectors * values.rsqrt().where(real, 0)[..., None, :]) @ vectors.mT, real.sum(-1)


def _groups_by_size(leader: Tensor | None) -> Iterator[Tensor]:
    """For each size d above 1, the columns (g, d) of the groups that have it."""
    if leader is None:
        return
    order = leader.argsort(stable=True)
    sizes = torch.bincount(leader)[leader[order]]
    for size in sizes[sizes > 1].unique().tolist():
        yield order[sizes == size].view(-1, size)
