"""From the rows' outcomes, strata and truncation to the cells that the solver sees."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.linear.design.rows import Rows
from torchcpm.linear.fitted.baselines import Strata
from torchcpm.linear.fitted.coarsening import warn_of_coarse_limits
from torchcpm.linear.fitted.options import Options
from torchcpm.links import get_link, link_key
from torchcpm.outcomes import Outcome, as_bounds, as_tolerance, ends
from torchcpm.outcomes.binning import binned
from torchcpm.outcomes.levels import Levels
from torchcpm.outcomes.strata import tabulate_strata
from torchcpm.outcomes.tabulation import Tabulation, tabulate
from torchcpm.outcomes.truncation import find_windows, within_windows


class Cells(NamedTuple):
    """``own`` and ``window`` are the sorted rows' first and last cells, as in ``Problem``."""

    levels: Levels
    starts: Tensor | None
    order: Tensor
    censoring: Tensor | None
    own: tuple[Tensor, Tensor]
    bin_means: Tensor | None
    edges: Tensor | None = None
    window: tuple[Tensor, Tensor] | None = None
    strata: Strata | None = None

    def subset(self, kept: Tensor) -> "Cells":
        """Only what describes the levels is cut down."""
        starts, means = (
            None if each is None else each[kept] for each in (self.starts, self.bin_means)
        )
        return self._replace(levels=self.levels.subset(kept), starts=starts, bin_means=means)


def find_cells(rows: Rows, options: Options) -> Cells:
    bounds = as_bounds(options.bounds, rows.labels)
    tolerance = as_tolerance(options.tie_tolerance, rows.y)
    truncated = any(limit is not None for limit in rows.limits)
    y = exact = within_windows(rows.y, rows.limits, tolerance) if truncated else rows.y
    warn_of_coarse_limits(y, rows.limits, bounds)
    limits = rows.limits
    if options.max_levels is not None:
        y, limits = binned(y, rows.weights, bounds, tolerance, options.max_levels, limits)[:2]
    if rows.strata is None and not truncated:
        return _cells_of(tabulate(y, bounds, tolerance), None if y is exact else exact, rows)
    found = tabulate_strata(y, rows.strata, bounds, tolerance)
    cells, sizes = _cells_of(found.table, None if y is exact else exact, rows), found.edges.diff()
    main, is_open, edges = torch.arange(len(sizes), device=y.device), found.open, found.edges
    until = torch.full_like(main, math.inf, dtype=torch.float64)
    if truncated:
        windows = find_windows(found, exact, rows.strata, limits, rows.limits[0])
        cells, (edges, main, until) = (
            cells._replace(own=windows.cells, window=windows.window),
            windows[2:],
        )
        # Mass below the main segment is unknown, like that of a censored end.
        late = edges[main] > found.edges[:-1]
        is_open = is_open | torch.stack([late, torch.zeros_like(late)], 1)
        _warn_of_truncation(rows, options, until, cells.levels.values[edges[main]], late)
    if (edges.diff() < 2).all():
        raise ValueError(
            "No two different outcomes can be compared: each stratum has one level, or no row is "
            "at risk of another's outcome. Merge the strata, or check the truncation limits."
        )
    if rows.strata_labels is not None and (lone := (sizes < 2).nonzero()[:, 0].tolist()):
        warn(
            f"strata: {len(lone):,} of {len(sizes):,} have one level, so their rows add nothing "
            f"and cannot be predicted: {listed(rows.strata_labels[i] for i in lone)}."
        )
    stratum = torch.zeros_like(cells.order) if rows.strata is None else rows.strata
    counts = torch.zeros_like(main).scatter_add_(0, stratum, torch.ones_like(stratum))
    strata = Strata(rows.strata_labels, rows.strata_column, main, is_open, until, counts)
    return cells._replace(edges=edges if len(edges) > 2 else None, strata=strata)


def _cells_of(table: Tabulation, unbinned: Outcome | None, rows: Rows) -> Cells:
    means = None
    if unbinned is not None:
        low, high = (end[table.order].double() for end in ends(unbinned))
        weights = torch.ones_like(low) if rows.weights is None else rows.weights[table.order]
        weights, empty = weights * (low == high), low.new_zeros(len(table.levels))
        total, sums = (
            empty.scatter_add(0, table.first, v)
            for v in (weights, weights * low.nan_to_num(0, 0, 0))
        )
        means = torch.where(total > 0, sums / total, table.levels.values)
    return Cells(
        table.levels, table.starts, table.order, table.censoring, (table.first, table.last), means
    )


def _warn_of_truncation(
    rows: Rows, options: Options, until: Tensor, since: Tensor, late: Tensor
) -> None:
    for marks, values, side in ((until.isfinite(), until, "beyond"), (late, since, "below")):
        if strata := marks.nonzero()[:, 0].tolist():
            labels, where = rows.strata_labels, ""
            if labels is not None:
                names = listed(labels[i] for i in strata)
                where = f" in {len(strata):,} of the strata ({names}), first"
            warn(
                f"truncation: the risk set empties{where} at {float(values[strata[0]]):.6g}, "
                "so the "
                f"curve {side} that is not identified, and is flagged as censored. To condition on "
                "getting past it, move the limits there and drop the rows that end before."
            )
    # Under these links, conditioning on one side leaves a model of the same form.
    link = link_key(get_link(options.link))
    for limit, closed in zip(rows.limits, ("cloglog", "loglog"), strict=True):
        if (
            limit is not None
            and link != closed
            and (limit == limit[0]).all()
            and limit[0].isfinite()
        ):
            warn(
                f"truncation: all {counted(len(limit), 'row')} share the limit "
                f"{float(limit[0]):g}, "
                "and a free A cannot learn the mass beyond it. The fit describes the "
                "outcome within "
                f"that limit; only under link={closed!r} are its coefficients the population's too."
            )
