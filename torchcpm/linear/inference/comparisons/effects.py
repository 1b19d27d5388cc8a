"""Odds and hazard ratios between two values of each predictor, through any basis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchcpm.inputs.messages import listed, warn
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.inference import typical_values
from torchcpm.linear.inference.comparisons import contrasts
from torchcpm.linear.intervals import as_ratios

_COLUMNS = ["predictor", "from", "to", "measure", "estimate", "lower", "upper", "p", "held"]


def effects(
    model: Model, ranges: Mapping[str, Any], at: Mapping[str, Any], level: float
) -> pd.DataFrame:
    fixed, terms = model.parts.fixed, model.parts.location.variable_sets
    nonparallel = set(model.baselines.variables)
    nonparallel.update(
        *(each for part in fixed if not part.is_parallel for each in part.variable_sets)
    )
    # A shift counts in units of the row's own scale, so the scale's predictors always matter.
    scaling = [each for part in fixed if not part.in_latent_units for each in part.variable_sets]
    known = [
        name for name in typical_values.typical_rows(model, {}) if any(name in t for t in terms)
    ]
    if unknown := [name for name in ranges if name not in known]:
        raise ValueError(f"ranges: {listed(unknown)} is not a predictor. Use {listed(known, 20)}.")
    if len(base := typical_values.typical_rows(model, at)) != 1:
        raise ValueError("at must give one value for each predictor. Call again for another.")
    if changing := [name for name in known if name in nonparallel]:
        warn(
            f"The effect of {listed(changing)} changes along the outcome, so it has no one ratio "
            "and is left out. Use contrast() of 'exceedance' or 'quantile', or varying_effect()."
        )
    lines = []
    for name in (name for name in known if name not in nonparallel):
        reference, *others = _values(model, name, ranges)
        rows = base.loc[[0] * (1 + len(others))].assign(**{name: [reference, *others]})
        # A predictor that is also the offset acts through both.
        offset = name if name == model.sample.offset_column else 0
        sides = contrasts.Sides.read(model, rows[1:], rows[:1], (offset, offset), {})
        table = contrasts.contrast(model, sides, contrasts.Quantity("linear"), level)
        ratios = as_ratios(table, model.link)[_COLUMNS[3:-1]]
        partners = set().union(*(t for t in terms if name in t), *scaling) - {name}
        held = typical_values.described({k: base[k].iloc[0] for k in base if k in partners})
        for other, own in zip(others, ratios.to_numpy(), strict=True):
            lines.append((name, reference, other, *own, held))
    table = pd.DataFrame(lines, columns=_COLUMNS, dtype=object).set_index("predictor")
    return table.astype(dict.fromkeys(["estimate", "lower", "upper", "p"], float))


def _values(model: Model, name: str, ranges: Mapping[str, Any]) -> list[Any]:
    """The reference value, then those to compare with it."""
    if name in ranges:
        given = ranges[name].tolist() if isinstance(ranges[name], Tensor) else ranges[name]
        if np.ndim(given) != 1 or len(given) < 2:
            raise ValueError(
                f"ranges: {name!r} needs a reference and another value, as in (20, 60)."
            )
        return list(given)
    extremes = typical_values.observed_range(model, name, 2)
    if isinstance(extremes, list):
        reference = model.parts.location.design.reference_of(name)
        reference = extremes[0] if reference is None else reference
        return [reference, *(each for each in extremes if each != reference)]
    low, high = typical_values.quartiles(model, name)
    return [low, high] if low < high else extremes.tolist()
