"""A masked value is missing, wherever it is passed."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.support import close, simulate
from torchcpm import Censored
from torchcpm.sklearn import CPMRegressor, DeepCPMRegressor

X, Y = (each.numpy() for each in simulate(100))
IDS, FIT = np.arange(100) % 50, torchcpm.fit(X, Y)


def hidden(values):
    """The first cell is masked, and holds a value that would do."""
    values = np.ma.array(values, copy=True)
    values[(0,) * values.ndim] = np.ma.masked
    return values


CALLS = {
    "X": lambda: torchcpm.fit(hidden(X), Y),
    "rows of X": lambda: torchcpm.fit(list(hidden(X)), Y),
    "columns of X": lambda: torchcpm.fit({"a": hidden(IDS)}, Y),
    "y": lambda: torchcpm.fit(X, hidden(IDS)),
    "a list of y": lambda: torchcpm.fit(X, list(hidden(Y))),
    "weights": lambda: torchcpm.fit(X, Y, weights=hidden(IDS + 1)),
    "offset": lambda: torchcpm.fit(X, Y, offset=hidden(Y)),
    "cluster": lambda: torchcpm.fit(X, Y, cluster=hidden(IDS)),
    "text cluster": lambda: torchcpm.fit(X, Y, cluster=hidden(IDS.astype(str))),
    "NaN among text": lambda: torchcpm.fit(X, Y, cluster=(np.nan, *map(str, IDS[1:]))),
    "bounds": lambda: torchcpm.fit(X, Y, bounds=hidden([0.5, 9.0])),
    "low": lambda: Censored(hidden(Y), Y + 1),
    "event": lambda: Censored.from_events(Y, hidden(Y > 1)),
    "below": lambda: Censored.from_limits(Y, hidden(Y < 1)),
    "text": lambda: Censored.from_text(hidden(["1", "<2"])),
    "new": lambda: FIT.mean(hidden(X)),
    "cdf": lambda: FIT.cdf(X, hidden(Y)),
    "q": lambda: FIT.quantile(X, hidden([0.5, 0.9])),
    "typical": lambda: FIT.mean(FIT.typical_rows(x1=hidden([0, 1]))),
    "head": lambda: torchcpm.CPMHead.from_outcomes(hidden(Y)),
    "refit": lambda: torchcpm.refit_head(torch.nn.Linear(2, 1), hidden(X), Y),
    "estimator X": lambda: CPMRegressor().fit(hidden(X), Y),
    "estimator y": lambda: DeepCPMRegressor(max_steps=1).fit(X, hidden(Y)),
    "estimator weights": lambda: CPMRegressor().fit(X, Y, hidden(IDS + 1)),
    "estimator new": lambda: CPMRegressor().fit(X, Y).predict(hidden(X)),
    "estimator score": lambda: CPMRegressor().fit(X, Y).score(X, Y, hidden(IDS + 1)),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_masked_value_is_refused(name):
    with pytest.raises(ValueError, match=r"(?i)missing|nan|finite|probabilities"):
        CALLS[name]()


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_a_masked_tensor_is_refused():
    masked = torch.masked.masked_tensor(torch.from_numpy(Y), torch.arange(100) > 0)
    with pytest.raises(ValueError, match="y has 1 missing"):
        torchcpm.fit(X, masked)


@pytest.mark.parametrize("name", ["x", "y", "weights", "offset", "cluster"])
def test_a_formula_drops_and_counts_a_masked_row(name):
    def fit(change):
        given = {"x": X[:, 1], "y": Y, "weights": IDS + 1, "offset": X[:, 0], "cluster": IDS}
        given = {key: change(key, values) for key, values in given.items()}
        return torchcpm.fit_formula("y ~ x", {key: given.pop(key) for key in "xy"}, **given)

    masked = fit(lambda key, values: hidden(values) if key == name else np.ma.array(values))
    assert masked.n_dropped == 1
    close(masked.coef_table(), fit(lambda _, values: values[1:]).coef_table())


def test_a_row_of_weight_zero_may_hold_anything():
    gaps = {"X": hidden(X), "y": hidden(Y), "offset": hidden(X[:, 0]), "cluster": hidden(IDS)}
    fit = torchcpm.fit(**gaps, weights=np.arange(100) > 0)
    close(fit.cov, torchcpm.fit(**{k: v.data[1:] for k, v in gaps.items()}).cov)


def test_a_transform_that_masks_is_refused():
    data = pd.DataFrame({"x": X[:, 1], "y": Y})
    with pytest.raises(ValueError, match="masked"):
        torchcpm.fit_formula("y ~ np.ma.log(x.to_numpy())", data)
