"""The columns of a path: a matrix's, a formula's, or a formula's and then many plain ones."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import as_finite_vector, as_tensor
from torchcpm.inputs.foreign import as_pandas
from torchcpm.io import columns as cols
from torchcpm.linear.design import ColumnDesign, Design, FormulaDesign
from torchcpm.linear.design.whitening import require_finite_columns


class PathDesign(NamedTuple):
    """``blocks`` lie side by side. The rest is what new rows are read by."""

    blocks: list[Design]
    has_offset: bool
    offset_column: str | None
    reading: dict[str, Any]

    @property
    def names(self) -> list[str]:
        return [name for block in self.blocks for name in block.names]

    @property
    def variables(self) -> dict[str, list[Any] | None]:
        return {name: each for block in self.blocks for name, each in block.variables.items()}

    @property
    def formula(self) -> FormulaDesign | None:
        first = self.blocks[0]
        return first if isinstance(first, FormulaDesign) else None

    @property
    def terms(self) -> list[str]:
        """The name of each column's term."""
        terms = self.names
        for term in self.formula.terms if self.formula else ():
            for column in term.columns:
                terms[column] = term.name
        return terms

    def matrix(self, new: Any) -> Tensor:
        parts = [_matrix(block, as_pandas(new)) for block in self.blocks]
        X = parts[0] if len(parts) == 1 else torch.cat([each.double() for each in parts], 1)
        require_finite_columns(X, self.names, "new")
        return X

    def offsets(self, new: Any, offset: Any, rows: int, device: torch.device) -> Tensor:
        if offset is None and self.has_offset and self.offset_column is None:
            raise ValueError(
                "offset: the path has an offset, so a prediction needs one. Pass offset=, with one "
                "value or one for each row; offset=0 means none."
            )
        offset = self.offset_column if offset is None else offset
        if isinstance(offset, str):
            cols.require_columns(frame := cols.as_frame(new, "new"), [offset], "new")
            offset = cols.as_numbers(frame[offset])
        cols.shared_index(new=new, offset=offset)
        values = as_tensor(0.0 if offset is None else offset, "offset")
        values = values.reshape(1).expand(rows) if values.numel() == 1 else values
        return as_finite_vector(values, "offset", rows, device)


def plain_matrix(table: Any) -> np.ndarray | None:
    """A table of float64 and integer columns at once; None for any other, to be read by column."""
    if not isinstance(table, pd.DataFrame) or not table.columns.astype(str).is_unique:
        return None
    kinds = set(table.dtypes)
    plain = all(isinstance(k, np.dtype) and (k.kind in "biu" or k == np.float64) for k in kinds)
    return table.to_numpy(np.float64) if plain else None


def _matrix(block: Design, new: Any) -> Tensor:
    if isinstance(block, ColumnDesign) and block.named and isinstance(new, pd.DataFrame):
        new = new.rename(columns=str)
        cols.require_columns(new, block.names, "new")
        new = new[block.names]
        new = new if (whole := plain_matrix(new)) is None else whole
    return block.matrix(new, "new")
