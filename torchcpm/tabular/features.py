"""Turn any table's predictors into the ensemble's input: text, gaps and new categories too."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from torchcpm.inputs.precision import is_among, positions
from torchcpm.io import columns as cols
from torchcpm.tabular import dates
from torchcpm.tabular.encoder import Encoder, read_column

_SCORE_KNOTS = 64
_FLAGGED_CATEGORIES = 32
_MOST_LOOKUPS = 1024
_GRID_POINTS = 16
# The network resolves this many values of a number without a lookup.
_FEW_VALUES = 24
# A column's values get a lookup each if this share of its rows repeat one.
_REPEATED_SHARE = 0.3


class Layout(NamedTuple):
    """The input: ``numbers``, ``flags``, then a position in each table of sizes ``lookups``."""

    numbers: int
    flags: int
    lookups: list[int]


class Features(Encoder):
    """The coding that predicts best, and takes gaps and new categories.

    A number is scaled smoothly. Like a category, it may also be looked up in tables of learnt
    vectors: by its exact value if values repeat, and along a grid of its quantiles. A missing
    number stands at the centre, and a new category at the average of the known ones. A date is a
    number of days, and also a place in the day, the week and the year.
    """

    @classmethod
    def learn(cls, table: pd.DataFrame, categorical: Collection[Any] = ()) -> "Features":
        known = {name: _reading(column, name in categorical) for name, column in table.items()}
        raw = np.column_stack([read_column(table[name], each, "X") for name, each in known.items()])
        # Only distinct rows count, so that neither order, copies nor weights change anything.
        raw = np.unique(np.nan_to_num(raw, nan=np.inf), axis=0)
        return cls(
            {
                name: _learn(values, each)
                for (name, each), values in zip(known.items(), raw.T, strict=True)
            }
        )

    @property
    def layout(self) -> Layout:
        codes = self.columns.values()
        return Layout(
            sum("categories" not in code for code in codes),
            sum(len(c["flagged"]) + dates.count_cycle_inputs(c.get("cycles", [])) for c in codes),
            [len(code[kind]) for code in codes for kind in ("repeated", "grid") if code[kind]],
        )

    def _inputs(self, values: dict[Any, np.ndarray]) -> Iterator[np.ndarray]:
        """In the order of :class:`Layout`. A position counts from 1, and 0 means none."""
        coded = [(values[column], code) for column, code in self.columns.items()]
        for each, code in coded:
            if "categories" not in code:
                yield np.where(np.isnan(each), 0, _scaled(each, code))
        for each, code in coded:
            missing = np.isnan(each)
            known = each >= 0 if "categories" in code else np.ones(len(each), dtype=bool)
            for value, share in code["flagged"]:
                marked = missing if value is None else each == value
                yield (marked - share) * (known | (missing & code["has_gaps"]))
            yield from dates.cycle_inputs(each, code.get("cycles", []))
        for each, code in coded:
            if code["repeated"]:
                yield _places_among(each, code["repeated"])
            if code["grid"]:
                along = np.interp(each, code["grid"], np.arange(1.0, len(code["grid"]) + 1))
                yield np.where(np.isnan(each), 0, along)


def _reading(column: pd.Series, marked: bool) -> dict[str, Any]:
    """What ``read_column`` must know of a column."""
    if not marked and (coding := dates.date_coding(column)):
        return {"dates": coding}
    categories = _categories(column, marked)
    return {} if categories is None else {"categories": categories}


def _learn(values: np.ndarray, reading: dict[str, Any]) -> dict[str, Any]:
    if "categories" in reading:
        return _learn_category(values, reading["categories"])
    code = {**reading, **_learn_number(values)}
    if "dates" in reading and reading["dates"]["kind"] == "date":
        code["cycles"] = dates.cycles_in(values)
    return code


def _categories(column: pd.Series, marked: bool) -> list[str] | None:
    plain_text = column.dtype.kind in "OUT" and not isinstance(column.dtype, pd.CategoricalDtype)
    if plain_text and not marked:
        if pd.to_numeric(column.dropna().astype(object), errors="coerce").notna().all():
            return None
        # A few labels such as 1, 2 and 3+ are categories, although some look like numbers.
        marked = column.nunique() <= cols.FEW_CATEGORIES
    if marked or isinstance(column.dtype, pd.CategoricalDtype):
        return sorted(cols.as_labels(column).dropna().unique())
    return cols.find_categories(column, "mark it as categorical")


def _places_among(values: np.ndarray, known: list[float]) -> np.ndarray:
    """Counted from 1, with 0 for a value that is not known."""
    places = np.zeros(len(values))
    found = is_among(values, known)
    places[found] = positions(values[found], known) + 1
    return places


def _learn_number(values: np.ndarray) -> dict[str, Any]:
    present = np.sort(values[np.isfinite(values)])
    gaps = 1 - len(present) / len(values)
    present = present if len(present) else np.zeros(1)
    knots = np.unique(present[np.linspace(0, len(present) - 1, _SCORE_KNOTS).round().astype(int)])
    ranks = np.searchsorted(present, knots) + np.searchsorted(present, knots, "right")
    distinct = len(np.unique(present))
    grid = np.unique(np.quantile(present, np.linspace(0, 1, _GRID_POINTS)))
    return {
        "centre": float(present.mean()),
        "spread": float(present.std()) if distinct > 1 else np.inf,
        "knots": knots.tolist(),
        "scores": ndtri((ranks + 1) / (2 * len(present) + 2)).tolist(),
        "has_gaps": gaps > 0,
        "flagged": [[None, gaps]] if gaps else [],
        "repeated": _repeated(present) if distinct > _FEW_VALUES else [],
        "grid": grid.tolist() if distinct > _FEW_VALUES else [],
    }


def _learn_category(values: np.ndarray, categories: list[str]) -> dict[str, Any]:
    codes, counts = np.unique(values, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_FLAGGED_CATEGORIES]
    many, present = len(codes) > _FLAGGED_CATEGORIES, values[np.isfinite(values)]
    return {
        "categories": categories,
        "has_gaps": len(present) < len(values),
        "flagged": [
            [int(codes[i]) if codes[i] < np.inf else None, float(counts[i] / len(values))]
            for i in commonest
        ],
        "repeated": _repeated(present, 0) if many else [],
        "grid": [],
    }


def _repeated(values: np.ndarray, share: float = _REPEATED_SHARE) -> list[float]:
    distinct, counts = np.unique(values, return_counts=True)
    chosen = np.argsort(-counts, kind="stable")[: min(_MOST_LOOKUPS, int((counts > 1).sum()))]
    return sorted(distinct[chosen].tolist()) if counts[chosen].sum() > share * len(values) else []


def _scaled(values: np.ndarray, code: dict[str, Any]) -> np.ndarray:
    """The average of a z-score and a normal score: tame tails, yet no flat ends."""
    z = (values - code["centre"]) / code["spread"]
    return np.asarray(np.interp(values, code["knots"], code["scores"]) + 3 * np.arcsinh(z / 3)) / 2
