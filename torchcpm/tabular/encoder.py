"""Turn a table's predictors into a network's input."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.io import columns as cols
from torchcpm.tabular.dates import as_days, date_coding


@dataclass(frozen=True)
class Encoder(ABC):
    """Reads the columns that it has learnt. A subclass is one way to code them as inputs.

    Attributes:
        columns: What was learnt of each column, such as its ``categories``. It is plain data, so
            that a checkpoint can hold it.
    """

    columns: dict[Any, dict[str, Any]]

    @property
    def categories(self) -> dict[Any, list[Any] | None]:
        return {name: code.get("categories") for name, code in self.columns.items()}

    def encode(self, table: Any, name: str = "data", dtype: torch.dtype = torch.float32) -> Tensor:
        """(n, inputs)."""
        frame = cols.as_frame(cols.on_host(table), name)
        cols.require_columns(frame, self.columns, name)
        values = {
            column: read_column(frame[column], code, name) for column, code in self.columns.items()
        }
        self._check(frame, values, name)
        stored = np.float32 if dtype == torch.float32 else np.float64
        parts = [part.astype(stored) for part in self._inputs(values)]
        return torch.from_numpy(np.column_stack([np.empty((len(frame), 0), stored), *parts]))

    def _check(self, frame: pd.DataFrame, values: dict[Any, np.ndarray], name: str) -> None:  # noqa: B027
        """Refuse what this coding cannot express."""

    @abstractmethod
    def _inputs(self, values: dict[Any, np.ndarray]) -> Iterator[np.ndarray]:
        """Each input (n,), from each column as :func:`read_column` gives it."""


class TableEncoder(Encoder):
    """The coding that gives coefficients a meaning: a number less its ``centre`` over its
    ``spread``, and a flag for each of the ``categories`` but the first. A date is a number of days.
    """

    @classmethod
    def learn(
        cls,
        table: pd.DataFrame,
        categorical: Sequence[str] = (),
        weights: Any = None,
        standardise: bool = True,
    ) -> "TableEncoder":
        columns: dict[Any, dict[str, Any]] = {}
        for name, column in table.items():
            if name in categorical and not isinstance(column.dtype, pd.CategoricalDtype):
                column = cols.as_labels(column).astype("category")
            dated = {"dates": coding} if (coding := date_coding(column)) else {}
            categories = None if dated else cols.find_categories(column, "mark it as categorical")
            if categories is not None:
                cols.require_few_categories(str(name), len(categories), len(table))
                columns[name] = {"categories": categories}
            elif standardise:
                values = read_column(column, dated, "data")
                centre = float(np.average(values, weights=weights))
                spread = float(np.average((values - centre) ** 2, weights=weights)) ** 0.5
                spread = spread if np.ptp(values) else 1.0
                columns[name] = {**dated, "centre": centre, "spread": spread}
            else:
                columns[name] = {**dated, "centre": 0.0, "spread": 1.0}
        return cls(columns)

    @property
    def outputs(self) -> list[tuple[str, str, float]]:
        """For each input of the network: its column, its own name, and its unit."""
        result = []
        for name, code in self.columns.items():
            if "categories" in code:
                result += [(name, f"{name}[T.{label}]", 1.0) for label in code["categories"][1:]]
            else:
                result.append((name, name, code["spread"]))
        return result

    def positions(self, names: Sequence[str]) -> list[int]:
        """Which inputs of the network come from the given columns."""
        return [i for i, (column, _, _) in enumerate(self.outputs) if column in names]

    def _check(self, frame: pd.DataFrame, values: dict[Any, np.ndarray], name: str) -> None:
        cols.require_complete(frame[list(self.columns)], name)
        for column, categories in self.categories.items():
            if categories is not None:
                new = frame[column][values[column] < 0]
                cols.require_known(cols.as_labels(new), categories, name)

    def _inputs(self, values: dict[Any, np.ndarray]) -> Iterator[np.ndarray]:
        for column, code in self.columns.items():
            if "categories" in code:
                yield from (values[column] == k for k in range(1, len(code["categories"])))
            else:
                yield (values[column] - code["centre"]) / code["spread"]


def read_column(column: pd.Series, code: Mapping[str, Any], name: str) -> np.ndarray:
    """Numbers, days, or the categories' positions with -1 for a new one; NaN where missing."""
    if "categories" in code:
        return np.where(column.isna(), np.nan, _category_codes(column, code["categories"]))
    if "dates" in code:
        return as_days(column, code["dates"], name)
    values: np.ndarray = cols.as_numbers(column).to_numpy()
    if np.isinf(values).any():
        raise ValueError(
            f"{name}: column {column.name!r} has infinite values. Correct or blank them."
        )
    return values


def _category_codes(column: pd.Series, categories: list[str]) -> np.ndarray:
    """Each cell's position among categories that are kept as text; -1 if it is new or missing."""
    labels = cols.as_labels(column, categories)
    codes: np.ndarray = pd.Index(categories, dtype=object).get_indexer(labels)
    return codes
