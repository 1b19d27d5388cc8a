"""Put the answers of fits whose outcomes have different levels on the same lines."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcpm.linear.fitted_model import Model
from torchcpm.linear.inference.new_rows import NewRows
from torchcpm.linear.inference.predictions.probabilities import mass_table
from torchcpm.linear.pooling.tables import line_keys
from torchcpm.linear.result import Fit
from torchcpm.outcomes import as_bounds


def require_same_ends(models: Sequence[Model], of: str, at: Any) -> None:
    """By default a trimmed or restricted mean runs to its own fit's censored ends."""
    if of not in ("trimmed_mean", "restricted_mean"):
        return
    given = as_bounds(at) if of == "trimmed_mean" else (-np.inf, at)

    def default_ends(model: Model) -> list[float | None]:
        return [
            float(each.levels.values[-side]) if is_open else None
            for each in model.baselines.each()
            for side, is_open in enumerate((each.levels.open_below, each.levels.open_above))
            if given[side] is None
        ]

    if any(default_ends(model) != default_ends(models[0]) for model in models):
        raise ValueError(
            f"The fits' censored ends differ, so each would give another {of}. Say where it ends, "
            f"with {'bounds' if of == 'trimmed_mean' else 'tau'}=."
        )


def mass_tables(
    models: Sequence[Model], rows: Sequence[NewRows], level: float | None
) -> list[pd.DataFrame]:
    # Rows may share a label, so they are matched by number.
    labels = rows[0].labels.to_flat_index()
    numbered = (each._replace(labels=pd.RangeIndex(len(labels))) for each in rows)
    tables = [mass_table(model, own, level) for model, own in zip(models, numbered, strict=True)]
    return [each.assign(row=labels[each["row"]]) for each in on_all_levels(models, tables)]


def on_all_levels(models: Sequence[Model], tables: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """Tables with a line for each level, in which a level that a fit lacks has no probability."""
    # A bin is no one value, and a ratio has no stand-in.
    comparable = all("bins" not in model.features for model in models)
    is_ratio = "p" in tables[0] and "se" not in tables[0]
    if not comparable or is_ratio or models[0].baselines.categories is not None:
        return list(tables)
    # A censored end may have the value of the level next to it.
    keys = [*line_keys(tables[0]), "censored"]
    lines = pd.concat([each[keys] for each in tables]).drop_duplicates().sort_values(keys)
    filled = []
    for table in tables:
        whole = lines.merge(table, how="left", on=keys, indicator=True)
        whole.loc[whole.pop("_merge") == "left_only", table.columns.difference(keys)] = 0.0
        filled.append(whole[table.columns])
    return filled


def on_shared_levels(tables: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    shared = reduce(pd.merge, (each[line_keys(each)] for each in tables))
    return [shared.merge(each) for each in tables]


def transformation_at_all(
    fit: Fit, fits: Sequence[Fit], stratum: Any = None, **options: Any
) -> pd.DataFrame:
    """The fit's A at the cutpoints of all the ``fits``."""
    baselines, tables = fit._model.baselines, []
    for baseline in baselines.chosen(stratum):
        each = [other._model.baselines.chosen(baseline.label)[0] for other in fits]
        y = torch.cat([own.levels.values[:-1] for own in each]).unique()
        tables.append(fit.transformation(baselines.shown(y), stratum=baseline.label, **options))
    return pd.concat(tables, ignore_index=True)
