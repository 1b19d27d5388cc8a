import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.path.conditions import wide
from tests.path.test_optimality import SquaredLogit
from tests.support import censor, close
from torchcpm import fit_path
from torchcpm.io import archive
from torchcpm.linear.path import model

DATA = torchcpm.load_nhanes()[:150].assign(shift=lambda table: table["age"] / 100)
FORMULA = "mercury ~ rcs(age, 3) + ethnicity + sex"


@pytest.fixture(scope="module")
def path():
    return fit_path(
        FORMULA, DATA, "probit", (0.3, None), lambdas=4, min_ratio=0.1, folds=2, offset="shift"
    )


def test_a_prediction_is_the_fit_with_that_offset(path):
    eta = path.linear_predictor(DATA, "best")
    fit = torchcpm.fit(None, DATA["mercury"], "probit", (0.3, None), offset=eta)
    dist, expected = path.distribution(DATA), fit.distribution(np.zeros((150, 0)), offset=eta)
    close(dist.cdf(1.0), expected.cdf(1.0), 1e-6)
    close(dist.icdf(0.9), expected.icdf(0.9))
    close(path.linear_predictor(DATA, offset=0), eta - torch.tensor(DATA["shift"].to_numpy()))


@pytest.mark.parametrize("kind", ["none", "status"])
def test_between_two_lambdas_it_is_near_the_fit_there(kind):
    X, y = wide(60, 20)
    y = censor(y, kind)
    path = fit_path(X, y, lambdas=[0.101, 0.1], folds=None)
    exact = fit_path(X, y, lambdas=[0.1003], folds=None).distribution(X).cdf(1.0)
    errors = [(path.distribution(X, at).cdf(1.0) - exact).abs().max() for at in (0.1003, 0.1)]
    assert errors[0] < errors[1] / 4
    for at, message in ((0.2, "outside"), (0.05, "outside"), ("best", "not cross"), ("min", "1se")):
        with pytest.raises(ValueError, match=message):
            path.distribution(X, at)


def test_above_the_first_default_lambda_nothing_is_selected(path):
    assert not path.coefficients(1e6).any()


def test_categories_keep_their_labels_and_columns_their_names():
    X, y = wide(60, 4)
    table = pd.DataFrame(X.numpy(), columns=[3, "b", "c", "d"])
    grade = pd.qcut(y.numpy(), 3, ["low", "mid", "high"])
    path = fit_path(table, grade, lambdas=[0.05], folds=None)
    dist = path.distribution(table.iloc[:, ::-1].assign(extra="text"))
    close(dist.probs, path.distribution(X).probs)
    close(dist.cdf("mid"), 1 - dist.probs[:, 2])
    with pytest.raises(ValueError, match="no column 'b'"):
        path.distribution(table.drop(columns="b"))
    with pytest.raises(ValueError, match=r"missing .* in 'd'"):
        path.distribution(table.assign(d=np.nan))


def test_a_path_with_an_offset_needs_one_to_predict():
    X, y = wide(30, 4)
    with pytest.raises(ValueError, match="offset=0 means none"):
        fit_path(X, y, lambdas=1, folds=None, offset=X[:, 0]).distribution(X)


def test_it_says_why_it_has_no_p_values(path):
    with pytest.raises(AttributeError, match="same rows chose"):
        path.coef_table()
    with pytest.raises(AttributeError, match=r"Use distribution\(new\).icdf"):
        path.quantile(None)
    assert not hasattr(path, "se") and "no standard errors" in path.summary()


def test_its_tensors_are_ordinary_ones(path):
    assert not path.beta.is_inference()
    path.head().nll(path.linear_predictor(DATA), DATA["mercury"]).backward()


def test_a_file_a_pickle_and_a_copy_answer_alike(path, tmp_path):
    path.save(file := tmp_path / "path.cpm")
    pickled = pickle.dumps(path)
    assert b"torchcpm.linear" not in pickled
    for twin in (torchcpm.load(file), pickle.loads(pickled), copy.deepcopy(path), path.to("cpu")):
        assert twin.summary() == path.summary() and torch.equal(twin.beta, path.beta)
        close(twin.distribution(DATA, 0.05).cdf(1.0), path.distribution(DATA, 0.05).cdf(1.0), 0)
    content = archive.read(file, model.KIND, 1, torch.device("cpu"))
    archive.write(file, model.KIND, 1, content | {"beta": content["beta"][1:]})
    with pytest.raises(ValueError, match="damaged"):
        torchcpm.load(file)


def test_a_file_runs_no_function_and_no_link_unasked(tmp_path):
    context, link = {"half": lambda x: x / 2}, SquaredLogit()
    path = fit_path("mercury ~ half(age)", DATA, link, lambdas=[0.01], folds=None, context=context)
    path.save(file := tmp_path / "path.cpm")
    with pytest.raises(ValueError, match="Pass that Link"):
        torchcpm.load(file)
    with pytest.raises(ValueError, match="trust_formula"):
        torchcpm.load(file, link=link)
    twin = torchcpm.load(file, link=link, trust_formula=True, context=context)
    close(twin.distribution(DATA).mean, path.distribution(DATA).mean)
