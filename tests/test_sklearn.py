import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchcpm
from tests.support import censor, close, simulate
from torchcpm.sklearn import CPMClassifier, CPMRegressor, DeepCPMClassifier, DeepCPMRegressor

SMALL = {"hidden": (16,), "n_members": 2, "max_steps": 40, "learning_rate": 0.03, "random_state": 0}
BRIEF = SMALL | {"max_steps": 12, "learning_rate": 0.1}


@pytest.mark.filterwarnings("ignore:y's classes are taken in alphabetical order")
@parametrize_with_checks(
    [CPMRegressor(), DeepCPMRegressor(**BRIEF), CPMClassifier(), DeepCPMClassifier(**BRIEF)]
)
@pytest.mark.slow
def test_scikit_learns_own_checks(estimator, check):
    if isinstance(estimator, DeepCPMRegressor) and "check_regressors_train" in repr(check):
        # Only this check needs it to have learnt.
        estimator = DeepCPMRegressor(**SMALL)
    check(estimator)


def test_the_linear_regressor_is_the_exact_fit(device):
    X, y = simulate(200)
    model, fit = CPMRegressor(device=str(device)).fit(X, y), torchcpm.fit(X, y)
    close(model.coef_, fit.beta, 1e-5)
    close(model.predict(X), fit.mean(X)["estimate"], 1e-5)
    one_hot = make_pipeline(OneHotEncoder(sparse_output=False), CPMRegressor()).fit(X[:, :1], y)
    close(one_hot.predict(X[:, :1]), CPMRegressor().fit(X[:, :1], y).predict(X[:, :1]), 1e-5)


@pytest.mark.parametrize("model", [CPMRegressor(), DeepCPMRegressor(**SMALL)])
def test_a_censored_outcome_is_predicted_by_its_median(model):
    X, y = simulate(200)
    pipeline = make_pipeline(StandardScaler(), model).fit(X, censor(y, "left"))
    close(pipeline.predict(X), model.predict_distribution(pipeline[0].transform(X)).icdf(0.5))
    with pytest.raises(ValueError, match="no identified mean"):
        model.set_params(prediction="mean").predict(X)


@pytest.mark.parametrize("model", [CPMRegressor(), DeepCPMRegressor(**SMALL)])
def test_ordered_categories_keep_their_order(model):
    X, y = simulate(200, beta=(1.0, 3.0))
    grade = pd.Series(pd.qcut(y.numpy(), 3, [30, 20, 10]))
    assert list(model.set_params(prediction="auto").fit(X, grade).predict([[0, -2], [1, 2]])) == [
        30,
        10,
    ]
    with pytest.raises(ValueError, match="log_prob"):
        model.score(X, grade)


@pytest.mark.slow
def test_the_deep_regressor_learns_a_changing_spread_on_the_outcomes_own_scale(device):
    random = np.random.default_rng(0)
    x = random.uniform(-2, 2, 2500)
    centre, spread = 1e6 + 1e3 * np.sin(2 * x), 1e2 * np.exp(x)
    y, state = random.normal(centre, spread), torch.get_rng_state()
    model = DeepCPMRegressor(hidden=(32, 32), max_steps=1200, random_state=0, device=str(device))
    dist = model.fit(x[:1500, None], y[:1500]).predict_distribution(x[1500:, None])
    assert torch.equal(state, torch.get_rng_state())
    assert dist.log_prob(y[1500:]).mean() > norm.logpdf(y, centre, spread)[1500:].mean() - 0.15
    assert 0.86 < ((dist.cdf(y[1500:]) - 0.5).abs() < 0.45).double().mean() < 0.95
