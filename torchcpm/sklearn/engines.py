"""How the estimators fit: by the exact linear solver, or by the model for tables."""

import os
from dataclasses import fields
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from torchcpm import legacy
from torchcpm.backend import lacks_float64
from torchcpm.distributions import OutcomeDistribution
from torchcpm.heads import Head
from torchcpm.inputs.arrays import as_tensor
from torchcpm.io import columns as cols
from torchcpm.linear import fit
from torchcpm.links import Link, link_state
from torchcpm.outcomes import as_training_outcome
from torchcpm.pickling import Versioned
from torchcpm.sklearn.base import Estimator
from torchcpm.tabular import model as table_model
from torchcpm.tabular.features import Features
from torchcpm.tabular.model import TableModel
from torchcpm.tabular.options import Options
from torchcpm.tabular.rows import Rows
from torchcpm.tabular.training import train


class LinearEngine(Versioned, Estimator):
    def _read_rows(self, X: Any, reset: bool) -> np.ndarray:
        return _as_matrix(self, X, reset)

    def _fit(self, X: np.ndarray, y: Any, weights: torch.Tensor | None) -> None:
        varies = np.ptp(X if weights is None else X[weights.numpy() > 0], axis=0) > 0
        options = {"solver": self.solver, "device": self.device, "ridge": self.ridge}
        self.fit_ = fit(
            X[:, varies], y, self.link, getattr(self, "bounds", None), weights, **options
        )
        self.head_ = self.fit_.head.requires_grad_(False)
        self.coef_ = np.zeros(X.shape[1])
        self.coef_[varies] = self.fit_.beta.cpu().numpy()

    def _distribution(self, X: np.ndarray) -> OutcomeDistribution:
        dist: OutcomeDistribution = self.head_(
            as_tensor(X @ self.coef_, "X").to(self.head_.shift.device)
        )
        return dist

    def _state(self) -> dict[str, Any]:
        return dict(BaseEstimator.__getstate__(self))

    def _restore(self, state: dict[str, Any], version: int) -> None:
        BaseEstimator.__setstate__(self, state)


class DeepEngine(Versioned, Estimator):
    model_: TableModel

    @property
    def head_(self) -> Head:  # type: ignore[override]
        return self.model_.head

    @property
    def outcome_(self) -> str:
        """The kind of outcome that was fitted: continuous, atom, counts or ordinal."""
        return self.model_.outcome

    @property
    def log_widening_(self) -> float:
        """What the held-out rows added to every member's log scale."""
        return float(self.model_.network.calibration[2])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted estimator to a file that holds no pickle, and no row of the data."""
        check_is_fitted(self)
        state = {k: v for k, v in vars(self).items() if k in self.get_params() or k.endswith("_")}
        state = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in state.items()}
        seed = self.random_state if isinstance(self.random_state, int | np.integer) else None
        state.update(link=None, device=None, random_state=seed, model_=type(self).__name__)
        table_model.write(path, self.model_, state)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], device: Any = "cpu", *, link: Link | None = None
    ) -> Self:
        """Open a file from :meth:`save`, running nothing in it. Pass any ``link`` of your own."""
        model, state = table_model.read(path, device, link)
        estimator = cls()
        fitted = ("n_features_in_", "feature_names_in_", "n_iter_", "classes_", "labels_")
        if set(estimator.get_params()) - set(state):
            raise ValueError(f"{path} holds a {state.get('model_')}. Open it with that class.")
        for name in (*estimator.get_params(), *(name for name in fitted if name in state)):
            setattr(estimator, name, state[name])
        for name, kind in (("feature_names_in_", object), ("classes_", None)):
            if state.get(name) is not None:
                setattr(estimator, name, np.asarray(state[name], dtype=kind))
        estimator.model_, estimator.link = model, link_state(model.head.link)
        return estimator

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _read_rows(self, X: Any, reset: bool) -> pd.DataFrame:
        holds_text = isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "OUT"
        if cols.is_table(X) or (holds_text and any(isinstance(cell, str) for cell in X.ravel())):
            table = pd.DataFrame(X) if holds_text else cols.as_frame(X, "X")
            validate_data(self, table, reset=reset, skip_check_array=True)
            if not table.shape[1] or len(table) < 2 * reset:
                raise ValueError(f"X has shape {table.shape}. Pass two or more rows, and a column.")
        else:
            table = pd.DataFrame(_as_matrix(self, X, reset, ensure_all_finite="allow-nan"))
        if reset:
            names = getattr(self, "feature_names_in_", range(table.shape[1]))
        else:
            # Not from feature_names_in_, which shap blanks before it passes arrays.
            names = self.model_.features.columns
        return table.set_axis(list(names), axis=1)

    def _fit(self, X: pd.DataFrame, y: Any, weights: torch.Tensor | None) -> None:
        given = self.get_params()
        options = Options(**{f.name: given[f.name] for f in fields(Options) if f.name in given})
        device = torch.device(self.device or "cpu")
        dtype = torch.float32 if lacks_float64(device) else torch.float64
        seed = int(check_random_state(self.random_state).randint(2**31))
        outcome = as_training_outcome(y)
        if weights is not None:
            X, outcome, weights = X[weights.numpy() > 0], outcome[weights > 0], weights[weights > 0]
        features = Features.learn(X)
        rows = Rows(features.encode(X, "X"), outcome, weights).merged()
        model = TableModel.untrained(features, rows, self.labels_, options, seed, dtype).to(device)
        self.n_iter_ = train(model, rows, options, seed, self.progress)["best_step"]
        self.model_ = model.to(dtype)

    def _distribution(self, X: pd.DataFrame) -> OutcomeDistribution:
        return self.model_.predict_codes(X)

    def _state(self) -> dict[str, Any]:
        state = dict(BaseEstimator.__getstate__(self))
        if "model_" in state:
            state["model_"] = self.model_.content(), link_state(self.head_.link)
        return state

    def _restore(self, state: dict[str, Any], version: int) -> None:
        if version == 0:
            state = {**type(self)().get_params(), **legacy.deep_estimator_state(state)}
        if "model_" in state:
            content, link = state["model_"]
            state["model_"] = TableModel.from_content(
                content, link if isinstance(link, Link) else None
            )
        BaseEstimator.__setstate__(self, state)


def _as_matrix(estimator: Estimator, X: Any, reset: bool, **checks: Any) -> np.ndarray:
    fewest = 2 if reset else 1
    return np.asarray(
        validate_data(
            estimator, X, reset=reset, dtype=np.float64, ensure_min_samples=fewest, **checks
        )
    )
