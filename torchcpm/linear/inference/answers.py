"""Put a question to the curves of new rows, one stratum at a time."""

from collections.abc import Callable

import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.linear.fitted.baselines import Baseline
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference.curves import EVERY, Curves
from torchcpm.linear.inference.mixed_curves import MixedCurves
from torchcpm.linear.inference.queries import Settings

Columns = dict[str, Tensor]


def curves_of(model: Model, baseline: Baseline, rows: Settings, ordered: bool = True) -> Curves:
    return (MixedCurves if model.groupings else Curves)(model, baseline, rows, ordered)


def by_stratum(
    model: Model, rows: Settings, answer: Callable[[Curves], Columns], warns: bool = True
) -> Columns:
    """Join the answers (n, ...) of each stratum's rows. One with a single level has none."""
    every, device = torch.arange(len(rows.eta), device=model.device), model.device
    groups = strata_of(rows)
    found, crossed = [], torch.zeros_like(every, dtype=torch.bool)
    for stratum, own in groups:
        baseline = model.baseline(stratum)
        if len(baseline.levels) > 1:
            curves = curves_of(model, baseline, rows.take(own))
            found.append((own, answer(curves)))
            crossed[own] = curves.crossed
    if warns and model.problem.shapes:
        warn_of_crossing(rows.labels[crossed.cpu().numpy()])
    if not found:
        raise ValueError(
            "The data identify no part of these rows' distribution: their stratum has a single "
            "level, or its risk set empties at once. Predict other strata, or refit."
        )
    if len(groups) == 1:
        return found[0][1]
    joined = {}
    for name, like in found[0][1].items():
        unknown = {torch.bool: name == "censored", torch.int64: 0}.get(like.dtype, torch.nan)
        joined[name] = torch.full(
            (len(every), *like.shape[1:]), unknown, dtype=like.dtype, device=device
        )
        for own, columns in found:
            joined[name][own] = columns[name]
    return joined


def strata_of(rows: Settings) -> list[tuple[int, Tensor | slice]]:
    """Each stratum that is present, with its rows."""
    if rows.strata is None or not len(rows.strata):
        return [(0, EVERY)]
    present, counts = rows.strata.unique(return_counts=True)
    own = rows.strata.argsort(stable=True).split(counts.tolist())
    return list(zip(present.tolist(), own, strict=True))


def warn_of_crossing(labels: pd.Index) -> None:
    if len(labels):
        warn(
            f"The fitted CDF crosses itself for {counted(len(labels), 'row')} (row "
            f"{listed(labels, 3)}), so it is held level where it would fall. The model does not "
            "suit these rows: merge levels, or drop a nominal or varying term."
        )
