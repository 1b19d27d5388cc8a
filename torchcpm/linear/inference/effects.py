"""Odds and hazard ratios between two values of each predictor, through any basis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from torchcpm.inputs.messages import listed, warn
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.fitted.parts import Part
from torchcpm.linear.inference import contrasts, queries, typical
from torchcpm.linear.inference.summary import MEANINGS
from torchcpm.links import link_key

_COLUMNS = ["predictor", "from", "to", "measure", "estimate", "lower", "upper", "p", "held"]


def effects(
    model: Model, ranges: Mapping[str, Any], at: Mapping[str, Any], level: float
) -> pd.DataFrame:
    terms = _variable_sets(model.parts["location"])
    further = {name for part in model.further.values() for t in _variable_sets(part) for name in t}
    further |= set() if model.strata is None else {model.strata.column}
    known = [name for name in typical.typical_rows(model, {}) if any(name in t for t in terms)]
    if unknown := [name for name in ranges if name not in known]:
        raise ValueError(f"ranges: {listed(unknown)} is not a predictor. Use {listed(known, 20)}.")
    if len(base := typical.typical_rows(model, at)) != 1:
        raise ValueError("at must give one value for each predictor. Call again for another.")
    if changing := [name for name in known if name in further]:
        warn(
            f"The effect of {listed(changing)} changes along the outcome, so it has no one ratio "
            "and is left out. Use contrast() of 'exceedance' or 'quantile', or varying_effect()."
        )
    _, measure, sign = MEANINGS.get(link_key(model.link), ("", None, 0))
    scale = _variable_sets(model.parts["scale"]) if "scale" in model.parts else []
    lines = []
    for name in (name for name in known if name not in further):
        reference, *others = _values(model, name, ranges)
        rows = base.loc[[0] * (1 + len(others))].assign(**{name: [reference, *others]})
        a, b = (queries.settings(model, each, 0) for each in (rows[1:], rows[:1]))
        table = contrasts.contrast(model, *contrasts.paired(a, b), "linear", None, level, None)
        p, ends = (
            2 * ndtr(-abs(table["estimate"] / table["se"])),
            table[["estimate", "lower", "upper"]],
        )
        ends = np.exp(sign * ends.iloc[:, [0, *[1, 2][::sign]]]) if sign else ends
        partners = set().union(*(t for t in terms if name in t), *scale) - {name}
        held = ", ".join(f"{k} = {listed([base[k].iloc[0]])}" for k in base if k in partners)
        for other, numbers, own in zip(others, ends.to_numpy(), p, strict=True):
            lines.append((name, reference, other, measure or "shift", *numbers, own, held))
    table = pd.DataFrame(lines, columns=_COLUMNS, dtype=object).set_index("predictor")
    return table.astype(dict.fromkeys(["estimate", "lower", "upper", "p"], float))


def _variable_sets(part: Part) -> list[set[str]]:
    """The variables that each term reads."""
    return [{v for _, names in pieces for v in names} for pieces in part.hierarchy.pieces.values()]


def _values(model: Model, name: str, ranges: Mapping[str, Any]) -> list[Any]:
    """The reference value, then those to compare with it."""
    if name in ranges:
        if np.ndim(ranges[name]) != 1 or len(ranges[name]) < 2:
            raise ValueError(
                f"ranges: {name!r} needs a reference and another value, as in (20, 60)."
            )
        return list(ranges[name])
    extremes = typical.observed_range(model, name, 2)
    if isinstance(extremes, list):
        return extremes
    low, high = typical.quartiles(model, name)
    return [low, high] if low < high else extremes.tolist()
