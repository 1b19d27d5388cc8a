"""The design of a fit to a ready-made matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import as_tensor
from torchcpm.inputs.foreign import as_pandas
from torchcpm.inputs.messages import counted, listed
from torchcpm.io.columns import as_frame, as_numbers, holds_numbers, is_table, require_columns
from torchcpm.linear.design.terms import Hierarchy, Term


@dataclass(frozen=True)
class ColumnDesign:
    """``named`` says that the fit saw column names, so that new tables are matched by them."""

    names: list[str]
    named: bool

    @classmethod
    def learn(
        cls, X: Any, rows: int, device: torch.device, name: str = "X"
    ) -> tuple["ColumnDesign", Tensor]:
        stem = "x" if name == "X" else name
        X = as_pandas(X)
        if X is None:
            return cls([], False), torch.empty(rows, 0, dtype=torch.float64, device=device)
        if isinstance(X, pd.Series):
            X = X.to_frame(f"{stem}1" if X.name is None else X.name)
        if is_table(X):
            frame = as_frame(X, name).rename(columns=str)
            text = [label for label, column in frame.items() if not holds_numbers(column)]
            if text:
                raise ValueError(
                    f"{name}: column {listed(text)} is not numeric. Convert it to numbers, or use "
                    "fit_formula, which encodes categories."
                )
            design = cls(list(frame.columns), True)
            return design, design.matrix(frame, name)
        matrix = as_tensor(X, name).detach()
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if matrix.ndim != 2:
            raise ValueError(
                f"{name} has shape {tuple(matrix.shape)}. Pass a matrix of shape (n, p)."
            )
        return cls([f"{stem}{i + 1}" for i in range(matrix.shape[1])], False), matrix

    @property
    def variables(self) -> dict[str, list[Any] | None]:
        return dict.fromkeys(self.names)

    @property
    def terms(self) -> list[Term]:
        return [Term(name, [name], [i], []) for i, name in enumerate(self.names)]

    @property
    def hierarchy(self) -> Hierarchy:
        return Hierarchy(self.terms, {name: [(name, frozenset([name]))] for name in self.names})

    @property
    def categories(self) -> dict[str, list[Any]]:
        return {}

    @property
    def redundant(self) -> dict[str, Any]:
        return {}

    @property
    def state(self) -> dict[str, Any]:
        return {}

    def categories_of(self, variable: str) -> None:
        return None

    def reference_of(self, variable: str) -> None:
        return None

    def estimable(self, new: pd.DataFrame) -> np.ndarray:
        return np.ones(len(new), dtype=bool)

    def matrix(self, new: Any, name: str = "new") -> Tensor:
        p, new = len(self.names), as_pandas(new)
        if isinstance(new, pd.Series) and p == 1 and self.names[0] not in new.index:
            new = new.to_frame(self.names[0])
        if is_table(new) or isinstance(new, pd.Series):
            frame = as_frame(new, name).rename(columns=str)
            if self.named or set(self.names) <= set(frame.columns):
                require_columns(frame, self.names, name)
                frame = frame[self.names]
            new = frame.apply(as_numbers).to_numpy(dtype=float)
        matrix = as_tensor([[]] if new is None else new, name).detach()
        if matrix.ndim < 2:
            matrix = matrix.reshape(-1, 1) if p == 1 else matrix.reshape(1, -1)
        if matrix.ndim != 2 or matrix.shape[1] != p:
            raise ValueError(
                f"{name} has shape {tuple(matrix.shape)}, but the fit has "
                f"{counted(p, 'predictor')}. Pass a matrix of shape (rows, {p})."
            )
        return matrix
