"""Turn a table's predictors into a network's input."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import require_finite, unmasked
from torchcpm.io import columns as cols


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
                labels = cols.as_labels(frame[column])
                cols.require_known(labels, code["categories"], name)
                index = pd.Index(code["categories"], dtype=object).get_indexer(labels)
                part = index[:, None] == np.arange(1, len(code["categories"]))
            else:
                values = cols.as_numbers(frame[column]).to_numpy()
                part = ((values - code["centre"]) / code["spread"])[:, None]
                require_finite(torch.from_numpy(part), f"{name}: column {column!r}")
            parts.append(part.astype(np.float32))
        return torch.from_numpy(np.concatenate(parts, axis=1))


def on_host(values: Any) -> Any:
    """A tensor, or each one in a mapping of columns, as an array that pandas can read."""
    if isinstance(values, Mapping) and cols.is_table(values):
        return {name: on_host(column) for name, column in values.items()}
    values = unmasked(values)
    if not isinstance(values, Tensor):
        return values
    # NumPy has no bfloat16.
    return (values.float() if values.dtype == torch.bfloat16 else values).detach().cpu().numpy()
