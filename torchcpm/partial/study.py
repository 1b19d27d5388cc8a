"""Read and check the rows, and put them in an order that does not depend on the user's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchcpm.backend import canonical_order, sketch
from torchcpm.inputs.arrays import as_cells, as_tensor, require_finite, require_length, unmasked
from torchcpm.inputs.foreign import as_pandas
from torchcpm.io import columns as cols
from torchcpm.io.columns import on_host
from torchcpm.linear.design.rows import Rows
from torchcpm.linear.design.sources import from_arrays
from torchcpm.linear.design.whitening import find_scaling
from torchcpm.outcomes import ends
from torchcpm.tabular.encoder import TableEncoder
from torchcpm.tabular.features import Features, Layout


class Study(NamedTuple):
    """The rows with weight, on the CPU. ``layout`` describes ``z`` if it is an encoded table."""

    names: list[str]
    x: Tensor
    z: Tensor
    layout: Layout | None
    rows: Rows

    @classmethod
    def read(cls, x: Any, z: Any, y: Any, given: Mapping[str, Any], is_table: bool) -> "Study":
        cols.shared_index(x=x, z=z, y=y, **given)
        source = from_arrays({"X": _coded(x)}, y, given, torch.device("cpu"))
        (design, X), rows = source.predictors["location"], source.rows
        if not design.names:
            raise ValueError("x has no columns. Pass the predictors whose effects you want.")
        find_scaling(X, rows.weights, None, design.names, False, "x")
        z = _as_table(z) if is_table else _as_inputs(z)
        require_length(len(z), "z", len(X) if rows.used is None else len(rows.used))
        z = z if rows.used is None else z[rows.used.numpy()]
        if not is_table:
            require_finite(z, "z")
            return cls(design.names, X.double(), z, None, rows)
        features = Features.learn(z)
        return cls(design.names, X.double(), features.encode(z, "z"), features.layout, rows)

    def order(self) -> Tensor:
        """The rows by outcome, and then by whatever else tells them apart."""
        return canonical_order(self.rows.weights, *self.x.T, sketch(self.z), *ends(self.rows.y))

    def units(self, order: Tensor) -> Tensor:
        """Each ordered row's cluster, or else the row itself, numbered as they come."""
        if self.rows.clusters is None:
            return torch.arange(len(order), device="cpu")
        return torch.from_numpy(pd.factorize(self.rows.clusters[order].numpy())[0])


def _coded(x: Any) -> Any:
    """A table's categories become flags against the first, named as in a formula."""
    if isinstance(x := as_pandas(x), pd.Series):
        x = x.to_frame("x1" if x.name is None else x.name)
    if not cols.is_table(x):
        return x
    table = cols.as_frame(on_host(x), "x")
    cols.require_columns(table, table.columns, "x")
    encoder = TableEncoder.learn(table, standardise=False)
    coded = encoder.encode(table, "x", torch.float64)
    for name, categories in encoder.categories.items():
        if categories is not None and len(categories) < 2:
            raise ValueError(f"x: column {name!r} has one category, so it is constant. Drop it.")
    return pd.DataFrame(coded.numpy(), table.index, [name for _, name, _ in encoder.outputs])


def _as_table(z: Any) -> pd.DataFrame:
    if isinstance(z := as_pandas(z), pd.Series):
        return z.to_frame()
    if cols.is_table(z):
        table = cols.as_frame(on_host(z), "z")
    elif (cells := as_cells(z)).ndim in (1, 2):
        table = pd.DataFrame(cells).infer_objects()
    else:
        raise ValueError(f"z has shape {cells.shape}, which is no table. Pass a backbone= for it.")
    if not table.shape[1]:
        raise ValueError("z has no columns. With nothing to adjust for, use fit().")
    cols.require_columns(table, table.columns, "z")
    return table


def _as_inputs(z: Any) -> Tensor:
    if isinstance(z, Tensor):
        return unmasked(z).detach()
    return as_tensor(cols.as_frame(z, "z") if cols.is_table(z) else z, "z")
