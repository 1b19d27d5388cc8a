"""The patients that an average runs over, and how they were sampled."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.inputs.arrays import as_weights
from torchcpm.inputs.messages import warn
from torchcpm.io import columns as cols
from torchcpm.linear.design.rows import label_positions
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.gradient import Gradient
from torchcpm.linear.inference.comparisons.population import Population, of_data
from torchcpm.linear.markov.states import fitted_predictors


class Sampling(NamedTuple):
    """The arguments that say how the patients were sampled."""

    weights: Any
    cluster: Any
    sampled: bool


class Cohort(NamedTuple):
    """Attributes:
    shares: (n,), each patient's weight in the average.
    population: The sample whose members they are; None if they are taken as fixed.
    """

    model: Model
    shares: Tensor
    population: Population | None = None

    @classmethod
    def read(cls, model: Model, start: pd.DataFrame, sampling: Sampling) -> "Cohort":
        weights, cluster, sampled = sampling
        cols.shared_index(start=start, weights=weights, cluster=cluster)
        cols.require_columns(start, [v for v in (weights, cluster) if isinstance(v, str)], "start")
        if weights is not None:
            given = start[weights] if isinstance(weights, str) else weights
            weights = as_weights(given, len(start), model.device)
        if len(start) == 1:
            return cls(model, model.maximum.gamma.new_ones(1))
        population = _among_fitted(model, start, weights, cluster)
        if population is None:
            # Fixed rows have no clusters, and should not be warned of lacking them.
            cluster = cluster if sampled else np.arange(len(start))
            given = {"weights": weights, "cluster": cluster}
            population = of_data(model, start, {k: v for k, v in given.items() if v is not None})
        return cls(model, population.shares, population if sampled else None)

    def variance(self, gradient: Gradient, by_patient: Tensor) -> Tensor:
        """(m,), of the averages of ``by_patient`` (m, n), whose gradient this is."""
        if self.population is None:
            return self.model.uncertainty.variance(gradient)
        rows, found = len(self.population.weights), []
        for lines in bounded_blocks(len(by_patient), max(rows, 1024), self.model.device):
            part = Gradient(None, gradient.by_cutpoint[lines], gradient.by_gamma[lines])
            found.append(self.population.covariance(part, by_patient[lines]).diagonal())
        return torch.cat(found)


def _among_fitted(
    model: Model, start: pd.DataFrame, weights: Tensor | None, cluster: Any
) -> Population | None:
    """The fit's own sample, with these rows as its members; None unless they are its rows."""
    positions = _fitted_positions(model, start)
    own_column = isinstance(cluster, str) and cluster == model.sample.columns.get("cluster")
    if positions is None or not (cluster is None or own_column):
        return None
    if len(start) == model.rows:
        warn(
            "start has every fitted row, so each transition counts as a patient who starts there. "
            "Unless each patient has just one, pass only the rows of the first visit."
        )
    whole = Population.read(model, None, {})
    places = model.sample.order.argsort()[torch.from_numpy(positions).to(model.device)]
    if any(len(codes[places].unique()) < 2 for codes in whole.clusters):
        return None
    chosen = torch.zeros_like(whole.weights)
    chosen[places] = whole.weights[places] if weights is None else weights
    copied = whole.copied and bool((chosen == chosen.round()).all())
    return whole._replace(weights=chosen, copied=copied, members=places)


def _fitted_positions(model: Model, start: pd.DataFrame) -> np.ndarray | None:
    """Where the rows are among the fitted ones, if each has the label and the predictors of one."""
    table = fitted_predictors(model)
    if table is None or not (table.index.is_unique and start.index.is_unique):
        return None
    if table.index.nlevels != start.index.nlevels or not set(table.columns) <= set(start.columns):
        return None
    positions = np.asarray(table.index.get_indexer(start.index))
    if (positions < 0).any():
        return None
    same = (_are_same(start[name], column.iloc[positions]) for name, column in table.items())
    return positions if all(same) else None


def _are_same(given: pd.Series, fitted: pd.Series) -> bool:
    if cols.holds_numbers(given) and cols.holds_numbers(fitted):
        return np.allclose(cols.as_numbers(given), cols.as_numbers(fitted), 1e-6, 1e-9)
    codes, labels = pd.factorize(fitted)
    return np.array_equal(label_positions(given, list(labels)), codes)
