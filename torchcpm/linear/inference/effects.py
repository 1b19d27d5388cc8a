"""Odds and hazard ratios between two values of each predictor, through any basis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchcpm.inputs.messages import listed, warn
from torchcpm.linear.design import FormulaDesign
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.fitted.parts import Part
from torchcpm.linear.inference import contrasts, typical
from torchcpm.linear.intervals import as_ratios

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
    scale = _variable_sets(model.parts["scale"]) if "scale" in model.parts else []
    lines = []
    for name in (name for name in known if name not in further):
        reference, *others = _values(model, name, ranges)
        rows = base.loc[[0] * (1 + len(others))].assign(**{name: [reference, *others]})
        # A predictor that is also the offset acts through both.
        offset = name if name == model.sample.offset_column else 0
        sides = contrasts.Sides.read(model, rows[1:], rows[:1], (offset, offset), {})
        table = contrasts.contrast(model, sides, contrasts.Quantity("linear"), level)
        ratios = as_ratios(table, model.link)[_COLUMNS[3:-1]]
        partners = set().union(*(t for t in terms if name in t), *scale) - {name}
        held = typical.described({k: base[k].iloc[0] for k in base if k in partners})
        for other, own in zip(others, ratios.to_numpy(), strict=True):
            lines.append((name, reference, other, *own, held))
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
        design = model.design
        coded = isinstance(design, FormulaDesign) and design.categories_of(name)
        reference = design.reference_of(name) if coded else extremes[0]
        return [reference, *(each for each in extremes if each != reference)]
    low, high = typical.quartiles(model, name)
    return [low, high] if low < high else extremes.tolist()
