"""From a formula's random terms to the solver's factors, refusing those that cannot be fitted."""

from itertools import accumulate, combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.messages import counted, listed
from torchcpm.io import archive
from torchcpm.io import columns as cols
from torchcpm.linear.design import Design
from torchcpm.linear.design.rows import as_list
from torchcpm.linear.design.sources import Predictors, Source
from torchcpm.linear.solver.mixed.marginal_likelihood import MOST_NODE_ROWS, MOST_NODES
from torchcpm.linear.solver.problem import Problem
from torchcpm.linear.solver.random_effects import Factor, Layout

# When crossed, all but the largest factor's effects are held densely, as is their coupling with it.
MOST_DENSE, MOST_COUPLINGS = 1500, 5_000_000
MOST_CORRELATED = 20

Terms = list[tuple[bool, Predictors | None]]


class Grouping(NamedTuple):
    """One random factor, as users know it.

    Attributes:
        columns, labels: The columns that name a group, and each one's label for every group.
        terms: For each block of correlated effects, whether it has an intercept, and its slopes.
        whiten: (d, d), from the raw columns to the solver's.
        entries: As in ``Factor``.
    """

    columns: list[str]
    labels: list[list[Any]]
    terms: list[tuple[bool, Design | None]]
    whiten: Tensor
    entries: Tensor

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @property
    def blocks(self) -> list[range]:
        """Each set of correlated effects, by their places in ``effects``."""
        sizes = [
            intercept + (len(design.names) if design else 0) for intercept, design in self.terms
        ]
        return [range(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    @property
    def effects(self) -> list[str]:
        return [
            name
            for intercept, design in self.terms
            for name in ["Intercept"] * intercept + ([] if design is None else design.names)
        ]


def learn_groupings(
    source: Source, order: Tensor, problem: Problem, nodes: int
) -> tuple[tuple[Grouping, ...], tuple[Factor, ...]]:
    """The factor with the most effects comes first."""
    shared: dict[frozenset[str], tuple[list[str], Terms]] = {}
    for term, slopes in source.random:
        entry = shared.setdefault(
            frozenset(term.grouping), (list(dict.fromkeys(term.grouping)), [])
        )
        entry[1].append((term.intercept, slopes))
    table = source.table if source.rows.groups is None else source.rows.groups.to_frame()
    assert table is not None
    found = [_factor(table[columns], terms, order, problem) for columns, terms in shared.values()]
    groupings, factors = zip(*sorted(found, key=lambda each: -each[1].effects), strict=True)
    for (a, one), (b, two) in combinations(found, 2):
        pairs = len((one.codes * two.groups + two.codes).unique())
        if pairs == one.groups == two.groups and set(a.effects) & set(b.effects):
            raise ValueError(
                f"{a.name!r} and {b.name!r} form the same groups, so their variances cannot be "
                "told apart. Keep one."
            )
    _require_room(groupings, factors, nodes, len(problem))
    return groupings, factors


def _factor(
    table: pd.DataFrame, terms: Terms, order: Tensor, problem: Problem
) -> tuple[Grouping, Factor]:
    codes, first = group_numbers(table)
    labels = [_savable(column.iloc[first]) for _, column in table.items()]
    ones = problem.Z.new_ones(1, len(problem))
    blocks = [
        torch.cat(
            [ones[: int(intercept)], ones[:0] if slopes is None else slopes.X.double().T[:, order]]
        )
        for intercept, slopes in terms
    ]
    designs = [
        (intercept, None if slopes is None else slopes.design) for intercept, slopes in terms
    ]
    free = torch.block_diag(*(ones.new_ones(len(block), len(block)).tril() for block in blocks))
    entries = free.nonzero().T.contiguous()
    grouping = Grouping(
        columns=list(table), labels=labels, terms=designs, whiten=ones, entries=entries
    )
    _require_estimable(grouping, torch.cat(blocks), len(first), problem)
    weights = problem.row_weights
    # Within a block the covariance is free, so any basis gives the same model.
    whiten = torch.block_diag(*(_whitening(block, weights / weights.sum()) for block in blocks))
    by_row = torch.from_numpy(codes).to(order.device)[order]
    factor = Factor(by_row, len(first), whiten @ torch.cat(blocks), entries)
    _require_variation_within(grouping, factor)
    return grouping._replace(whiten=whiten), factor


def group_numbers(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Number each row's combination of the columns, and give the first row of each."""
    codes = np.zeros(len(table), dtype=np.int64)
    for _, column in table.items():
        try:
            own, names = pd.factorize(column, sort=True)
        except TypeError:
            own, names = pd.factorize(column)
        combined = codes * len(names) + own
        _, first, codes = np.unique(combined, return_index=True, return_inverse=True)
    return codes, first


def _savable(labels: pd.Series) -> list[Any]:
    """As the data had them, or as text if a file could not hold them."""
    own = as_list(labels)
    return own if archive.can_hold(own) else list(cols.as_labels(labels))


def _require_variation_within(grouping: Grouping, factor: Factor) -> None:
    """Refuse a covariance that could change and leave that of every group's rows as it was."""
    W, (a, b) = factor.columns, factor.entries
    if len(W) == 1:
        return
    products = (W[:, None] * W).flatten(0, 1)
    S = products.new_zeros(len(products), factor.groups)
    S = S.scatter_add_(1, factor.codes.expand_as(products), products).view(len(W), len(W), -1)
    gram = (S[a][:, a] * S[b][:, b] + S[a][:, b] * S[b][:, a]).sum(2)
    values = torch.linalg.eigvalsh(gram)
    if values[0] < 1e-12 * values[-1]:
        raise ValueError(
            f"formula: the covariance of {listed(grouping.effects)} by {grouping.name!r} is not "
            "identified, because a slope's predictor never changes within a group. Drop that "
            f"slope; or for a 0/1 predictor, write (1 + x || {grouping.name})."
        )


def _whitening(block: Tensor, shares: Tensor) -> Tensor:
    upper = torch.linalg.qr((block * shares.sqrt()).T, mode="r").R
    return torch.linalg.inv(upper.T * upper.diagonal().sign())


def _require_estimable(grouping: Grouping, raw: Tensor, groups: int, problem: Problem) -> None:
    name, effects, rows = grouping.name, grouping.effects, float(problem.copies.sum())
    for intercept, design in grouping.terms:
        if not intercept and getattr(design, "categories", None):
            raise ValueError(
                f"formula: a categorical random slope for {name!r} needs its intercept, with one "
                f"bar. Write (1 + category | {name})."
            )
    if groups < 2:
        raise ValueError(f"{name!r} has only 1 group, which gives no variance. Leave it out.")
    for size in map(len, grouping.blocks):
        if size > min(groups, MOST_CORRELATED):
            raise ValueError(
                f"formula: {size:,} correlated effects by {name!r} are too many: the limit is "
                f"{MOST_CORRELATED}, and no more than its {counted(groups, 'group')}. The "
                "column that names the groups goes after the bar, as in (1 | subject)."
            )
    if rows <= groups * len(effects):
        raise ValueError(
            f"{name!r} has {counted(groups, 'group')} in {rows:,.0f} rows, which is no more than "
            f"{'one row' if len(effects) == 1 else f'{len(effects)} rows'} a group. Its random "
            "effects cannot be told from the rows' own errors, whose shape A absorbs. Leave the "
            "term out, or simplify it."
        )
    unit = raw / raw.norm(dim=1, keepdim=True).clamp(min=1e-300)
    if torch.linalg.svdvals(torch.linalg.qr(unit.T, mode="r").R)[-1] < 1e-12:
        raise ValueError(
            f"formula: the random effects {listed(effects)} of {name!r} are collinear. Remove one; "
            f"a second term needs no intercept, as in (1 | {name}) + (0 + x | {name})."
        )


def _require_room(
    groupings: tuple[Grouping, ...], factors: tuple[Factor, ...], nodes: int, rows: int
) -> None:
    lead, dense = factors[0], sum(each.effects for each in factors[1:])
    if dense and nodes > 1:
        raise ValueError(
            f"quadrature={nodes} needs one grouping factor. Several use Laplace's approximation: "
            "pass quadrature=1 or None."
        )
    if Layout.of(factors).units == 1 and (
        dense > MOST_DENSE or dense * lead.effects > MOST_COUPLINGS
    ):
        raise ValueError(
            f"{groupings[0].name!r} has {lead.effects:,} random effects, and the other factors "
            f"{dense:,}. The others may have at most {MOST_DENSE:,}, and the product may be at "
            f"most {MOST_COUPLINGS:,}. Drop a factor, or merge its groups."
        )
    points = nodes ** len(lead.columns)
    if points > MOST_NODES or (nodes > 1 and points * rows > MOST_NODE_ROWS):
        raise ValueError(
            f"quadrature={nodes} makes {points:,} points for each of {rows:,} rows, which is too "
            "many. Pass fewer, or None."
        )
