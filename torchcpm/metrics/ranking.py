"""How well predictions order the outcomes."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import argsort
from torchcpm.inputs.arrays import as_tensor
from torchcpm.inputs.precision import aligned, as_stored
from torchcpm.metrics.censoring import Censoring, times_and_events
from torchcpm.metrics.rows import Rows
from torchcpm.outcomes import ends

_FEW_EVENTS = 32


def concordance(predicted: Any, y: Any, weights: Any = None) -> Tensor:
    """Harrell's C: among pairs whose order is known, the share that ``predicted`` orders rightly.

    **A larger prediction means a larger outcome**, as eta does, so negate a risk score. Tied
    predictions count a half. ``y`` (...) may be censored in any way. It takes O(n log n) time.

    Example:
        >>> y = torchcpm.Censored.from_events([1.0, 2.0, 3.0], [1, 0, 1])
        >>> torchcpm.metrics.concordance([0.5, 0.9, 0.1], y).item()
        0.5
    """
    rows = Rows.read(y, weights, predicted)
    predicted = rows.values(predicted, "predicted").detach()
    return _share_right(*discordant_pairs(predicted, *ends(rows.y), rows.weights))


def uno_concordance(
    predicted: Any, y: Any, weights: Any = None, *, train: Any = None, horizon: Any = None
) -> Tensor:
    """Uno's C, which unlike Harrell's does not depend on how much ``y`` (...) is right-censored.

    **A larger prediction means a longer time.** A pair is weighted by one over the squared chance
    of being uncensored just before its event, as estimated from ``train``, or else from ``y``.
    Late events get large weights, so set a ``horizon``: only events before it then count.

    Example:
        >>> y = torchcpm.Censored.from_events([1.0, 2.0, 3.0, 4.0], [1, 0, 1, 1])
        >>> round(torchcpm.metrics.uno_concordance([1, 2, 4, 3], y).item(), 4)
        0.5714
    """
    rows = Rows.read(y, weights, predicted)
    predicted = rows.values(predicted, "predicted").detach()
    time, event = times_and_events(rows)
    if horizon is not None:
        limit = rows.grid(horizon, "horizon")
        if len(limit) != 1 or limit.isnan():
            raise ValueError(f"horizon is {horizon!r}. Pass one time, or None.")
        event = event & torch.lt(*aligned(time, limit))
    censoring = Censoring.estimate(rows, train)
    uncensored = censoring.before(time)
    if (event & (uncensored == 0)).any():
        raise ValueError(
            f"y has events after {float(censoring.points[-1]):g}, by when every row of train has "
            "ended or been censored. Pass a horizon no later than that."
        )
    first = torch.where(event, rows.weights / uncensored.square(), 0)
    return _share_right(*discordant_pairs(predicted, *ends(rows.y), rows.weights, first))


def antolini_concordance(survival: Any, y: Any, times: Any, weights: Any = None) -> Tensor:
    """Antolini's C, for predicted curves that may cross.

    A pair is in the right order if, at the time of its first event, that row has the lower
    ``survival`` (..., m). Curves are read at the last of ``times`` (m,) that is not after the
    event, or else at the first. Ties count a half. ``y`` (...) may be right-censored.

    Example:
        >>> survival = [[0.5, 0.4], [0.9, 0.2], [0.8, 0.3]]
        >>> torchcpm.metrics.antolini_concordance(survival, [1, 2, 3], [1, 2]).item()
        1.0
    """
    rows = Rows.read(y, weights, survival)
    time, event = times_and_events(rows)
    times = as_stored(rows.grid(times, "times"))
    if not len(times) or not (times.diff() > 0).all() or times.isnan().any():
        raise ValueError("times must hold increasing values. Sort them, and survival's columns.")
    survival = rows.values(survival, "survival", len(times)).detach()
    column = (torch.searchsorted(*aligned(times, time), right=True) - 1).clamp(min=0)
    totals = rows.weights.new_zeros(2)
    for each in column[event].unique().tolist():
        first = event & (column == each)
        # Only the rows from this column on can outlast one of its events.
        rest = column >= each
        counts, leading = rows.weights[rest], (rows.weights * first)[rest]
        low, high = ends(rows.y[rest])
        compare = _pair_by_pair if first.sum() <= _FEW_EVENTS else discordant_pairs
        totals += torch.stack(compare(survival[rest, each], low, high, counts, leading))
    return _share_right(*totals)


def time_dependent_auc(
    predicted: Any, y: Any, times: Any, weights: Any = None, *, train: Any = None
) -> Tensor:
    """For each of ``times`` (m,), how well ``predicted`` tells events by then from later ones.

    This is the cumulative/dynamic AUC. **A larger prediction means a longer time**: pass eta (...),
    or survival curves (..., m). Ties count a half. Censoring of ``y`` (...) is weighted for as in
    :func:`brier_score`.

    Example:
        >>> y = torchcpm.Censored.from_events([1.0, 2.0, 3.0, 4.0], [1, 1, 1, 0])
        >>> torchcpm.metrics.time_dependent_auc([1, 3, 2, 4], y, [1.5, 2.5]).tolist()
        [1.0, 0.75]
    """
    rows = Rows.read(y, weights, predicted)
    time, event = times_and_events(rows)
    times = as_stored(rows.grid(times, "times"))
    predicted = as_tensor(predicted, "predicted").detach()
    by_time = predicted.ndim > len(rows.shape) and predicted.shape[-1] > 1
    predicted = rows.values(predicted, "predicted", len(times) if by_time else 1)
    censoring = Censoring.estimate(rows, train)
    censoring.through(times)
    events = torch.where(event, rows.weights / censoring.before(time), 0)
    areas = rows.weights.new_empty(len(times))
    for column, limit in enumerate(times):
        if by_time or column == 0:
            distinct, ranks = predicted[:, column].unique(return_inverse=True)
        past = torch.le(*aligned(time, limit))
        cases, controls = (
            events.new_zeros(len(distinct)).scatter_add_(0, ranks, counts)
            for counts in (events.where(past, 0), rows.weights * ~past)
        )
        if not (cases.any() and controls.any()):
            raise ValueError(
                f"times: at {float(limit):g}, no row has had an event, or none is left. Use times "
                "from the first event to just before the last time of y."
            )
        areas[column] = controls @ (cases.cumsum(0) - cases / 2) / (cases.sum() * controls.sum())
    return areas


def _share_right(wrong: Tensor, pairs: Tensor) -> Tensor:
    if not pairs > 0:
        raise ValueError("y: no two outcomes are known to differ, so there is nothing to order.")
    return 1 - wrong / pairs


def _pair_by_pair(
    predicted: Tensor, low: Tensor, high: Tensor, weights: Tensor, first: Tensor
) -> tuple[Tensor, Tensor]:
    """:func:`discordant_pairs`, which is quicker this way if few rows have weight as ``first``."""
    few = first > 0
    own, end = predicted[few, None], high[few, None]
    later = ((low > end) | ((low == end) & (low < high))) * weights
    wrong = (later * (predicted < own)).sum(1) + (later * (predicted == own)).sum(1) / 2
    return first[few] @ wrong, first[few] @ later.sum(1)


def discordant_pairs(
    predicted: Tensor, low: Tensor, high: Tensor, weights: Tensor, first: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The weight of the pairs ordered wrongly, with half the tied; and of all in a known order.

    ``first`` is a row's weight when it has the smaller outcome of a pair, if that differs.
    """
    ranks = predicted.unique(return_inverse=True)[1]
    points = torch.stack([low, high]).unique(return_inverse=True)[1]
    # A lower end is excluded unless the value is exact, so it lies just after its point.
    starts = 2 * points[0] + (low < high)
    order = argsort(starts)
    first_later = torch.searchsorted(starts[order], 2 * points[1], right=True)
    later, lower, tied = _compare_with_later(ranks[order], weights[order], first_later, ranks)
    first = weights if first is None else first
    return first @ (lower + tied / 2), first @ later


def _compare_with_later(
    ranks: Tensor, weights: Tensor, start: Tensor, own: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The weight from each ``start`` on: in all, with a rank below ``own``, and with that rank.

    The rows are partitioned by one bit of the rank after another, as in a wavelet matrix. Those
    that agree with ``own`` so far always lie in one run, from ``start`` to ``stop``.
    """

    def between(values: Tensor) -> Tensor:
        running = pad(values.cumsum(0), (1, 0))
        return running[stop] - running[start]

    stop, rows = torch.full_like(start, len(ranks)), torch.arange(len(ranks) + 1, device=own.device)
    total, lower = between(weights), torch.zeros_like(weights)
    for bit in reversed(range(int(ranks.max()).bit_length())):
        clear, wanted = (ranks >> bit) & 1 == 0, (own >> bit) & 1 == 1
        lower += between(weights * clear) * wanted
        to_clear = pad(clear.cumsum(0), (1, 0))
        to_set = to_clear[-1] + rows - to_clear
        start, stop = (torch.where(wanted, to_set[end], to_clear[end]) for end in (start, stop))
        place = torch.where(clear, to_clear[:-1], to_set[:-1])
        ranks, weights = (torch.empty_like(v).scatter_(0, place, v) for v in (ranks, weights))
    return total, lower, between(weights)
