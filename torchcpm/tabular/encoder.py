"""Turn a table's predictors into a network's input."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import require_finite, unmasked
from torchcpm.inputs.precision import positions
from torchcpm.io import columns as cols

_FRACTION = re.compile(r"-?\d+(\.\d+|(\.\d+)?e-\d+)")


@dataclass(frozen=True)
class TableEncoder:
    """Standardises numbers, and codes categories against the first. It is plain data, so that a
    checkpoint can hold it.

    Attributes:
        columns: For each column, its ``categories``, or its ``centre`` and ``spread``.
    """

    columns: dict[str, dict[str, Any]]

    @classmethod
    def learn(
        cls, table: pd.DataFrame, categorical: Sequence[str] = (), weights: Any = None
    ) -> "TableEncoder":
        columns: dict[str, dict[str, Any]] = {}
        for name, column in table.items():
            if name in categorical and not isinstance(column.dtype, pd.CategoricalDtype):
                column = cols.as_labels(column).astype("category")
            categories = cols.find_categories(column, "list it under categorical")
            if categories is not None:
                cols.require_few_categories(str(name), len(categories), len(table))
                columns[name] = {"categories": categories}
                continue
            values = cols.as_numbers(column).to_numpy()
            require_finite(torch.from_numpy(values.copy()), f"Column {name!r}")
            centre = float(np.average(values, weights=weights))
            spread = float(np.average((values - centre) ** 2, weights=weights)) ** 0.5
            columns[name] = {"centre": centre, "spread": spread if np.ptp(values) else 1.0}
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

    @property
    def categories(self) -> dict[str, list[Any] | None]:
        return {name: code.get("categories") for name, code in self.columns.items()}

    def positions(self, names: Sequence[str]) -> list[int]:
        """Which inputs of the network come from the given columns."""
        return [i for i, (column, _, _) in enumerate(self.outputs) if column in names]

    def encode(self, table: Any, name: str = "data") -> Tensor:
        """(n, inputs), float32."""
        frame = cols.as_frame(on_host(table), name)
        cols.require_columns(frame, self.columns, name)
        cols.require_complete(frame[list(self.columns)], name)
        parts = [np.empty((len(frame), 0), dtype=np.float32)]
        for column, code in self.columns.items():
            if "categories" in code:
                index = category_codes(frame[column], code["categories"])
                cols.require_known(
                    cols.as_labels(frame[column][index < 0]), code["categories"], name
                )
                part = index[:, None] == np.arange(1, len(code["categories"]))
            else:
                values = cols.as_numbers(frame[column]).to_numpy()
                part = ((values - code["centre"]) / code["spread"])[:, None]
                require_finite(torch.from_numpy(part), f"{name}: column {column!r}")
            parts.append(part.astype(np.float32))
        return torch.from_numpy(np.concatenate(parts, axis=1))


def category_codes(column: pd.Series, categories: list[str]) -> np.ndarray:
    """Each cell's position among categories that are kept as text; -1 if it is new or missing."""
    codes: np.ndarray = pd.Index(categories, dtype=object).get_indexer(cols.as_labels(column))
    new = np.flatnonzero((codes < 0) & column.notna().to_numpy())
    if len(new):
        # A fraction is spelt differently once it has been a float32.
        fractions = [float(each) if _FRACTION.fullmatch(each) else each for each in categories]
        codes[new] = positions(column.iloc[new].astype(object), fractions)
    return codes


def on_host(values: Any) -> Any:
    """A tensor, or each one in a mapping of columns, as an array that pandas can read."""
    if isinstance(values, Mapping) and cols.is_table(values):
        return {name: on_host(column) for name, column in values.items()}
    values = unmasked(values)
    if not isinstance(values, Tensor):
        return values
    # NumPy has no bfloat16.
    return (values.float() if values.dtype == torch.bfloat16 else values).detach().cpu().numpy()
