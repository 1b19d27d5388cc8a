"""Each of fit_many's answers is fit's."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchcpm
from tests.support import LINKS, censor, close, simulate
from torchcpm import Censored
from torchcpm.linear.many import fitting

X = simulate(90)[0]
RANDOM = np.random.default_rng(5)
Y = torch.from_numpy(np.exp(X.numpy() @ RANDOM.normal(size=(2, 6)) + RANDOM.logistic(size=(90, 6))))
Y[:, 1], Y[:, 2] = Y[:, 1].log().round(), Y[:, 2] > 1
GAPPY = Y.masked_fill(torch.from_numpy(RANDOM.random(Y.shape) < 0.2), torch.nan)


def check(many, each):
    for i, fit in enumerate(each):
        assert many.converged[i] == fit.converged
        if not fit.converged:
            continue
        close(many.beta[i], fit.beta, 1e-8)
        close(many.cov[i], fit.cov, 1e-6)
        close(many.loglik[i], fit.loglik, 1e-11)
        assert many.n[i] == fit.n


@pytest.fixture
def never_alone(monkeypatch):
    monkeypatch.delattr(fitting.Fitter, "alone")


@pytest.mark.parametrize("link", LINKS)
def test_missing_values_ties_and_each_outcomes_own_limits(link, both_paths, device, request):
    if link != "cauchit":
        request.getfixturevalue("never_alone")
    lower, upper = [0.5, -1, None, 0.2, None, 1], [None, 2, None, 9, 4, None]
    many = torchcpm.fit_many(X.to(device), GAPPY.to(device), link, (lower, upper))
    check(
        many,
        [
            torchcpm.fit(X[~y.isnan()], y[~y.isnan()], link, bounds)
            for y, *bounds in zip(GAPPY.T, lower, upper, strict=True)
        ],
    )


@pytest.mark.parametrize(
    "options",
    [
        {"weights": np.arange(90) % 3, "offset": X[:, 1] ** 2 / 3},
        {"weights": np.arange(90) % 3, "robust": True},
        {"weights": 0.5 + np.arange(90) % 3, "robust": True},
        {"cluster": np.arange(90) % 45},
    ],
)
@pytest.mark.filterwarnings("ignore:Too few")
def test_weights_offsets_and_sandwiches(options, never_alone):
    def own(seen):
        return {k: v if k == "robust" else v[seen.numpy()] for k, v in options.items()}

    each = [torchcpm.fit(X[~y.isnan()], y[~y.isnan()], **own(~y.isnan())) for y in GAPPY.T]
    check(torchcpm.fit_many(X, GAPPY, **options), each)


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.integers(0, 999), st.sampled_from([None, (0.4, None), (0.4, 6.0)]), st.booleans())
def test_any_censoring(seed, bounds, tied):
    rows = [censor(Y[:, 0], kind, seed) for kind in ("left", "right", "mixed", "status")]
    if tied:
        rows = [Censored(each.low.round(decimals=1), each.high.round(decimals=1)) for each in rows]
    both = Censored(
        *(torch.stack([getattr(each, end) for each in rows], 1) for end in ("low", "high"))
    )
    check(
        torchcpm.fit_many(X, both, bounds=bounds), [torchcpm.fit(X, y, bounds=bounds) for y in rows]
    )


def test_an_outcome_with_no_fit_is_marked_and_stops_no_other():
    table = pd.DataFrame(
        {"good": Y[:, 0], "flat": 1.0, "split": X[:, 0], "none": np.nan, "under": 0.001}
    )
    table = table.assign(men=table["good"].where(X[:, 0].numpy() > 0), log=np.r_[-np.inf, Y[1:, 3]])
    with pytest.warns(torchcpm.ConvergenceWarning, match="6 of 7 outcomes"):
        many = pickle.loads(
            pickle.dumps(torchcpm.fit_many(X, table, bounds=({"under": 0.01}, None)))
        )
    assert many.status.tolist() == [
        "ok",
        "constant",
        "separated",
        "no rows",
        "constant",
        "collinear in its rows",
        "infinite values",
    ]
    assert many.converged.tolist() == [True] + [False] * 6 and many.beta[1:].isnan().all()
    check(many, [torchcpm.fit(X, Y[:, 0])])
    close(many.coef_table()["fdr"][:2], many.coef_table()["p"][:2])


def test_a_formula_text_results_and_the_tidy_tables():
    data = pd.DataFrame({"g": np.resize(list("abc"), 90), "x": X[:, 1], "u": Y[:, 0], "v": Y[:, 3]})
    data["w"] = [f"{y:.3f}" if y > 0.5 else "<0.5" for y in Y[:, 4]]
    data.loc[3, "x"] = np.nan
    many = torchcpm.fit_many("g + x", ["u", "v", "w"], data=data)
    each = [torchcpm.fit_formula(f"{y} ~ g + x", data) for y in "uvw"]
    check(many, each)
    table = many.anova().query("term == 'g'")
    close(table["p"], [fit.anova().loc["g", "p"] for fit in each], 1e-6)
    p = np.sort(table["p"])
    close(np.sort(table["fdr"]), np.minimum.accumulate((p * 3 / [1, 2, 3])[::-1])[::-1])
    assert many.n_dropped == 1 and many.coef_table()["name"].tolist() == each[0].names * 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Y": Y[:, 0]}, "a column for each outcome"),
        ({"Y": Y[:9]}, "Y has length 9"),
        ({"bounds": ([1, 2], None)}, "one limit for each"),
        ({"bounds": ({"z": 1}, None)}, "'z' is not a column"),
        ({"X": "x"}, "with data="),
        ({"X": "(1 | x)", "data": {"x": X[:, 0]}}, "random effects"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        torchcpm.fit_many(**{"X": X, "Y": Y} | arguments)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_outcome_has_its_own_clusters_and_precision():
    table = pd.DataFrame(
        {
            "a": (Y[:, 0] / 3).round(decimals=1).float(),
            "b": Y[:, 3].where(torch.arange(90) < 20, torch.nan),
        }
    )
    cluster = np.where(np.arange(90) < 20, 0, np.arange(90))
    many = torchcpm.fit_many(X, table, bounds=(0.3, None), cluster=cluster)
    check(many, [torchcpm.fit(X, table["a"], bounds=(0.3, None), cluster=cluster)])
    assert "only 1 cluster" in many.status["b"]
