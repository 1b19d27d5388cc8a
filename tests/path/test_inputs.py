"""What must not change a path, where it stops, and what is refused."""

import inspect

import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.path.conditions import wide
from tests.support import close
from torchcpm import ConvergenceWarning, fit_path
from torchcpm.linear.path import inputs, proximal

FEW = {"lambdas": 4, "min_ratio": 0.3, "folds": None}
DATA = torchcpm.load_nhanes()[:200]
TAKEN = inspect.signature(fit_path).parameters


def same(one, other, tolerance=1e-5):
    close(one.lambdas, other.lambdas, tolerance)
    close(one.beta, other.beta, tolerance)


def test_weights_are_copies_and_their_unit_does_not_matter():
    counts = np.arange(200) % 4
    formula = "mercury ~ rcs(age, 4) + sex"
    weighted = fit_path(formula, DATA.assign(w=counts), weights="w", **FEW)
    same(weighted, fit_path(formula, DATA.loc[DATA.index.repeat(counts)], **FEW))
    options = FEW | {"folds": 2}
    one, other = (fit_path(formula, DATA, weights=counts * k, **options) for k in (2, 1e-3 / 7))
    same(one, weighted, 1e-10)
    same(one, other, 1e-10)
    close(one.table(), other.table(), 1e-10)


def test_units_order_and_precision_do_not_matter():
    X, y = wide(40, 60)
    X = X.float()
    path = fit_path(X.double(), y, **FEW)
    same(path, fit_path(X, y, **FEW), 1e-10)
    units = torch.logspace(-6, 6, 60, dtype=torch.float64)
    moved = fit_path(((X.double() + 1e5) * units).flip(0), y.log().flip(0), **FEW)
    close(moved.beta * units, path.beta, 1e-5)


@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
def test_constant_and_duplicate_columns_do_no_harm(l1_ratio):
    X, y = wide(40, 60)
    options = FEW | {"l1_ratio": l1_ratio, "folds": 2}
    more = torch.cat([X, 3 - 2 * X[:, :2], torch.full_like(X[:, :1], 0.1), 0 * X[:, :1]], 1)
    path, plain = fit_path(more, y, **options), fit_path(X, y, **options)
    assert not path.beta[:, -2:].any()
    if l1_ratio == 1:
        close(path.beta[:, :60], plain.beta, 1e-5)
        close(path.score, plain.score, 1e-4)
    else:
        close(path.beta[:, :2], -2 * path.beta[:, 60:62], 1e-5)


def test_of_two_copies_the_less_penalised_enters_and_inf_bars_a_column():
    X, y = wide(40, 6)
    factors = {"x7": 0.5, "x2": np.inf, "x3": 0, "x9": 0}
    X = torch.cat([X, X[:, :3]], 1)
    path = fit_path(X, y, lambdas=[0.02], folds=None, penalty_factors=factors)
    assert path.beta[-1, [0, 1, 6, 7]].bool().tolist() == [False, False, True, True]


def test_a_terms_columns_enter_together_whatever_their_coding():
    codings = "ethnicity", "C(ethnicity, Sum)", "C(ethnicity, Helmert)"
    paths = [fit_path(f"mercury ~ {each} + rcs(age, 4) + sex", DATA, **FEW) for each in codings]
    for path in paths[1:]:
        close(path.lambdas, paths[0].lambdas)
        at = path.lambdas[2]
        close(path.distribution(DATA, at).cdf(1.0), paths[0].distribution(DATA, at).cdf(1.0), 1e-5)
    assert {*paths[0].beta[:, :4].count_nonzero(1).tolist()} == {0, 4}
    apart = fit_path("mercury ~ ethnicity", DATA, together=False, **FEW)
    assert {*apart.beta.count_nonzero(1).tolist()} - {0, 4}


def test_a_full_set_of_indicators_is_the_same_group():
    path = fit_path("ethnicity", "mercury", data=DATA, **FEW)
    X = pd.get_dummies(DATA["ethnicity"])
    full = fit_path(X, DATA["mercury"], together=[0] * X.shape[1], **FEW)
    at = path.lambdas[2]
    close(full.distribution(X, at).cdf(1.0), path.distribution(DATA, at).cdf(1.0), 1e-5)


def test_a_dot_over_many_columns_is_the_same_fit(monkeypatch):
    X, y = wide(60, 12)
    table = pd.DataFrame(X.numpy(), [7] * 60).add_prefix("g")
    table = table.assign(y=y.numpy(), arm=["a", "b", None] * 20, w=np.arange(60) % 5)
    options = {"weights": "w", "penalty_factors": {"arm": 0}} | FEW
    usual = fit_path("y ~ . - g5 + g1:arm", table, **options)
    monkeypatch.setattr(inputs, "MANY_COLUMNS", 3)
    path = fit_path("y ~ . - g5 + g1:arm", table, **options)
    assert path.names != usual.names and path.n_dropped == usual.n_dropped == 20
    at, new = path.lambdas[-1], table.dropna()
    close(path.coefficients(at)[usual.names], usual.coefficients(at), 1e-5)
    close(path.linear_predictor(new, at), usual.linear_predictor(new, at), 1e-5)
    assert "site" not in str(fit_path("y ~ .", table.assign(site="one"), **FEW).names)
    with pytest.raises(ValueError, match=r"missing .* in 'g0'"):
        fit_path("y ~ .", table.assign(g0=np.nan), **FEW)


def test_a_default_path_stops_before_it_separates():
    X, y = wide(30, 200)
    for outcome, sign in ((y, "nearly one for each row"), (X[:, 0] > X[0, 0], "99%")):
        path = fit_path(X, outcome, lambdas=20, min_ratio=1e-4, folds=None)
        assert 3 < len(path.lambdas) < 20 and path.beta[-1].count_nonzero() <= 27
        assert sign in path.notes[0] and "before the fit separates" in path.summary()
    assert len(fit_path(X, y, lambdas=[0.1, 0.005], folds=None).lambdas) == 2
    assert "one fit" in fit_path(torch.ones(30, 2), y).notes[0]


def test_a_fit_that_does_not_converge_ends_the_path_with_a_warning(monkeypatch):
    monkeypatch.setattr(proximal, "_MOST_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="stops after 1 of 4"):
        assert len(fit_path(*wide(30, 5), **FEW).beta) == 1


X, Y = wide(20, 30)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"l1_ratio": 1.5}, "l1_ratio is 1.5"),
        ({"lambdas": 0}, "lambdas is 0"),
        ({"lambdas": [0.1, -1]}, "finite values"),
        ({"lambdas": [0.1, 0]}, "Leave out 0"),
        ({"lambdas": [0.1], "min_ratio": 0.1}, "min_ratio is for a count"),
        ({"min_ratio": 2}, "min_ratio is 2"),
        ({"folds": 1}, "folds is 1"),
        ({"folds": 21}, "only 20 rows"),
        ({"folds": [0] * 20}, "folds must give"),
        ({"folds": [0, 1]}, "folds must give"),
        ({"folds": [0, 1] * 10, "cluster": [0, 1] * 10}, "one of the two"),
        ({"cluster": [0, 1] * 10}, "only 2 clusters"),
        ({"y": [1] + [0] * 19}, "every row has the same outcome"),
        ({"seed": 0.5}, "seed is"),
        ({"penalty_factors": [1, 2]}, "each of 30 columns"),
        ({"penalty_factors": {"x1": np.nan}}, "0 or more"),
        ({"penalty_factors": {"age": 0}}, "'age' is no term"),
        ({"penalty_factors": {"x1": 0}, "y": X[:, 0]}, "'x1' separate"),
        ({"penalty_factors": {"x1": 0}, "together": [0] * 30}, "enter together"),
        ({"together": [0, 1]}, "a label for each"),
        ({"X": X.where(X.min() < X, torch.nan)}, "1 missing"),
        ({"X": X * 1e200}, "overflows"),
        ({"X": X[:, :0]}, "no columns"),
        ({"X": "mercury ~ age", "y": None}, "one table"),
        ({"X": "mercury ~ age + (1 | sex)", "y": DATA}, "random effects"),
        ({"strata": [0, 1] * 10}, "does not work with strata="),
        ({"ridge": 1}, "l1_ratio=0"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit_path(**{"X": X, "y": Y, "lambdas": 2, **arguments})


def test_every_option_of_fit_is_taken_or_refused_by_name():
    for name in {*inspect.signature(torchcpm.fit).parameters} - {*TAKEN}:
        with pytest.raises(ValueError, match=f"with {name}="):
            fit_path(X, Y, **{name: 1})
    with pytest.raises(TypeError, match="no argument 'alpha'"):
        fit_path(X, Y, alpha=1)


def test_groups_and_factors_that_have_names_are_matched_by_them():
    X, y = wide(40, 4)
    table, groups = pd.DataFrame(X.numpy(), columns=list("abcd")), list("uuvv")
    named = pd.Series(groups, list("abcd")).iloc[[0, 2, 1, 3]]
    same(*(fit_path(table, y, together=each, **FEW) for each in (groups, named)))
    with pytest.raises(ValueError, match="a label for each of 4 columns"):
        fit_path(table, y, together=named[:3], **FEW)
    with pytest.raises(ValueError, match="together: 'e' is no term"):
        fit_path(table, y, together=named.rename({"a": "e"}), **FEW)
    spellings = ({"rcs(age,4)": 0}, {"rcs(age, 4)": 0})
    formula = "mercury ~ rcs(age,4) + sex"
    same(*(fit_path(formula, DATA, penalty_factors=each, **FEW) for each in spellings))


def test_a_copy_that_was_rounded_stays_out():
    X, y = wide(60, 8)
    for both in (torch.cat([X, 0.37 * X + 1], 1).float(), torch.cat([X, X + 1e6], 1)):
        beta = fit_path(both, y, lambdas=[0.01], folds=None).beta[0]
        assert beta[:8].any() and not beta[8:].any()


def test_text_that_is_constant_in_the_complete_rows_does_no_harm():
    data = DATA[["mercury", "age"]].assign(age=DATA["age"].where(DATA.index % 5 > 0))
    noted = data.assign(measured=np.where(data["age"].isna(), "no", "yes"))
    same(*(fit_path("mercury ~ .", each, **FEW) for each in (data, noted)))


@pytest.mark.parametrize("fitter", [fit_path, torchcpm.fit_formula])
def test_a_dot_says_which_columns_it_cannot_name(fitter):
    data = pd.concat([DATA[["mercury", "age"]], pd.DataFrame(np.eye(len(DATA), 2))], axis=1)
    with pytest.warns(UserWarning, match="leaves out 2 columns.*rename"):
        assert fitter("mercury ~ .", data).names == ["age"]
