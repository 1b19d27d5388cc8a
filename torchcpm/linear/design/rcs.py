"""Restricted cubic splines for formulas."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform

ROW_WEIGHTS = "__row_weights__"
MAX_BASIS = 200


@stateful_transform
def rcs(
    x: Any,
    k: Any = 4,
    *,
    knots: Any = None,
    _state: Any = None,
    _context: Mapping[str, Any] | None = None,
) -> dict[str, np.ndarray]:
    """A cubic spline that is linear beyond its outer knots: k - 1 columns, the first being x.

    ``k`` is the number of knots, placed at Harrell's quantiles, or the knots themselves. The
    columns are scaled as R's ``rms::rcs`` scales them, so the coefficients agree.
    """
    x = np.asarray(x, dtype=np.float64)
    if "knots" not in _state:
        weights = (_context or {}).get(ROW_WEIGHTS)
        _state["knots"] = _choose_knots(x, k if knots is None else knots, weights)
    *inner, penultimate, last = t = _state["knots"]

    def cube(knot: float) -> np.ndarray:
        return np.asarray(np.maximum(x - knot, 0) ** 3 / (last - t[0]) ** 2)

    columns = {"linear": x}
    for number, knot in enumerate(inner, 1):
        tail = cube(last) * (penultimate - knot) - cube(penultimate) * (last - knot)
        columns[f"nonlinear{number}"] = cube(knot) + tail / (last - penultimate)
    return columns


def _choose_knots(x: np.ndarray, k: Any, weights: np.ndarray | None) -> list[float]:
    if (int(k) if isinstance(k, numbers.Integral) else np.size(k)) > MAX_BASIS:
        raise ValueError(f"rcs takes at most {MAX_BASIS} knots. Three to seven usually suffice.")
    if isinstance(k, numbers.Integral):
        if int(k) < 3:
            raise ValueError(f"rcs needs at least 3 knots, not {k}.")
        outer = 0.1 if k == 3 else 0.05 if int(k) < 7 else 0.025
        knots = _spread_knots(x, np.linspace(outer, 1 - outer, int(k)), weights)
    else:
        knots = np.sort(np.atleast_1d(np.asarray(k, dtype=np.float64)))
    if len(knots) < 3 or not (np.diff(knots) > 0).all():
        raise ValueError(
            f"rcs needs 3 or more distinct knots, and has {knots.tolist()}. "
            "Give them as in rcs(x, [1, 5, 20])."
        )
    return [float(knot) for knot in knots]


def _spread_knots(x: np.ndarray, q: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Where knots would coincide on a clump of ties, they are placed among the other rows."""
    knots = _quantiles(x, q, weights)
    if (np.diff(knots) > 0).all() or not np.isfinite(x).all():
        return knots
    distinct = np.unique(x)
    if len(distinct) < len(q):
        fewer = f"Ask for {len(distinct)} at most, or write" if len(distinct) > 2 else "Write"
        raise ValueError(
            f"rcs cannot place {len(q)} distinct knots on {len(distinct)} distinct values. "
            f"{fewer} the predictor without rcs."
        )
    rest = ~np.isin(x, knots[1:][np.diff(knots) <= 0])
    if len(np.unique(x[rest])) >= len(q):
        knots = _quantiles(x[rest], q, None if weights is None else weights[rest])
    return knots if (np.diff(knots) > 0).all() else np.asarray(np.quantile(distinct, q))


def _quantiles(x: np.ndarray, q: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The usual sample quantiles, as if each row were repeated by its weight."""
    if weights is None:
        return np.asarray(np.quantile(x, q))
    order = np.argsort(x)
    # Weights that average below one would stand for too few rows to interpolate among.
    counts = np.cumsum(weights[order]) / min(1.0, weights.mean())
    position = q * (counts[-1] - 1)
    ranks = np.floor(position) + np.array([[0], [1]])
    below, above = x[order][np.searchsorted(counts[:-1], ranks, side="right")]
    return np.asarray(below + (position % 1) * (above - below))
