"""fit_many with a design for each fit, with candidates, and with a survey, against single fits."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.linear.test_many import check, never_alone  # noqa: F401
from tests.support import LINKS, censor, close
from torchcpm import Censored, Survey

RANDOM = np.random.default_rng(3)
M, N = 5, 120
X = RANDOM.normal(size=(M, N, 3)) * [1, 1e-3, 50] + [0, 7, -1e4]
Y = np.exp(X[..., 0] + RANDOM.logistic(size=(M, N))).T
GRADES = np.digitize(Y, [0.5, 1, 3])
GAPPY = np.where(RANDOM.random(Y.shape) < 0.15, np.nan, Y)
ROWS = np.arange(N)


def single(x, y, **options):
    seen = ~np.isnan(y) & ~np.isnan(x).any(1)
    own = {k: v[seen] if isinstance(v, np.ndarray) else v for k, v in options.items()}
    return torchcpm.fit(x[seen], y[seen], **own)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("outcomes", [Y, GRADES, GAPPY], ids=["distinct", "grades", "gaps"])
def test_each_fit_has_its_own_design(link, outcomes, both_paths, device, request):
    if link != "cauchit":
        request.getfixturevalue("never_alone")
    many = torchcpm.fit_many(torch.tensor(X, device=device), outcomes, link)
    check(many, [single(x, y, link=link) for x, y in zip(X, outcomes.T, strict=True)])


@pytest.mark.parametrize(
    "options",
    [
        {"weights": ROWS % 3, "offset": np.sin(ROWS), "bounds": (0.3, 9)},
        {"weights": ROWS % 3, "robust": True},
        {"weights": 0.5 + ROWS % 3, "cluster": ROWS % 40},
    ],
)
@pytest.mark.filterwarnings("ignore:Too few")
@pytest.mark.usefixtures("never_alone")
def test_own_designs_take_the_other_options(options):
    each = [single(x, y, **options) for x, y in zip(X, GAPPY.T, strict=True)]
    check(torchcpm.fit_many(X, GAPPY, **options), each)


@pytest.mark.parametrize(
    "y",
    [
        Y[:, 0],
        pd.Series(pd.Categorical.from_codes(GRADES[:, 0], list("dcba"), ordered=True)),
        censor(torch.tensor(Y[:, 0]), "right"),
        censor(torch.tensor(Y[:, 0]), "mixed"),
    ],
    ids=["numbers", "categories", "right", "intervals"],
)
def test_one_outcome_serves_every_design(y):
    designs = X.astype(np.float32)
    check(torchcpm.fit_many(designs, y), [torchcpm.fit(x, y) for x in designs])


def test_a_bad_design_is_named_and_spoils_no_other():
    designs = np.concatenate([X, X[:2]])
    designs[1, :, 1] = 0.1
    designs[2, :, 2] = designs[2, :, 0] - designs[2, :, 1]
    designs[3, :, 0] = np.log(Y[:, 0])
    designs[4, 5, 1] = np.inf
    designs[5, :9, 2] = np.nan
    designs[6] = np.nan
    with (
        pytest.warns(torchcpm.ConvergenceWarning, match="5 of 7"),
        pytest.warns(UserWarning, match=r"X has missing values.*1 outcome \('y6'\)"),
    ):
        many = torchcpm.fit_many(designs, Y[:, 0])
    faults = ["constant predictor", "collinear in its rows", "separated", "infinite values"]
    assert many.status.tolist() == ["ok", *faults, "ok", "no rows"]
    assert many.beta[~many.converged].isnan().all() and many.n[5] == N - 9
    for i in (0, 5):
        close(many.beta[i], single(designs[i], Y[:, 0]).beta)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("cutpoints", [[0.5], [-1, 0, 2]])
def test_tiny_trials_fail_just_where_their_single_fits_do(cutpoints):
    random = np.random.default_rng(0)
    arms = random.integers(2, size=(25, 10, 1))
    outcomes = np.digitize(2 * arms[..., 0] + random.logistic(size=(25, 10)), cutpoints).T
    many = torchcpm.fit_many(arms, outcomes)
    assert {"ok", "separated"} <= set(many.status)
    for i, status in enumerate(many.status):
        if status.startswith("constant"):
            assert np.ptp(arms[i]) == 0 or np.ptp(outcomes[:, i]) == 0
        else:
            close(many.se[i], torchcpm.fit(arms[i], outcomes[:, i]).se, 1e-6)


def test_a_scan_adjusts_each_candidate_for_the_shared_covariates():
    genotypes = RANDOM.integers(3, size=(N, 4), dtype=np.int8)
    many = torchcpm.fit_many(X[0], Y[:, 0], candidates=genotypes)
    check(many, [torchcpm.fit(np.c_[g, X[0]], Y[:, 0]) for g in genotypes.T])
    assert many.names == ["candidate", "x1", "x2", "x3"]
    alone = torchcpm.fit_many(None, Y[:, 0], candidates=genotypes)
    check(alone, [torchcpm.fit(g, Y[:, 0]) for g in genotypes.T])
    indicators = genotypes.T[..., None] == [1, 2]
    tests = torchcpm.fit_many(X[0], Y[:, 0], candidates=indicators).anova()
    data = pd.DataFrame(X[0], columns=list("abc")).assign(y=Y[:, 0], g=genotypes[:, 0])
    expected = torchcpm.fit_formula("y ~ C(g) + a + b + c", data).anova()
    close(tests.loc[0, ["chi2", "df", "p"]], expected.iloc[0], 1e-6)


@pytest.mark.parametrize("terms", ["site + a", "1"])
def test_a_scan_of_a_tables_columns(terms):
    data = pd.DataFrame(X[:3, :, 0].T, columns=["a", "u", "v"])
    data = data.assign(y=GAPPY[:, 0], site=np.resize(list("pqr"), N))
    data.loc[:3, "a"] = data.loc[7:9, "u"] = np.nan
    with pytest.warns(UserWarning, match=r"candidates has missing values.*1 candidate \('u'\)"):
        many = torchcpm.fit_many(
            terms, "y", bounds=({"y": 0.2}, None), data=data, candidates=["u", "v"]
        )
    each = [torchcpm.fit_formula(f"y ~ {c} + {terms}", data, bounds=(0.2, None)) for c in "uv"]
    check(many, each)
    table = many.coef_table().query("name == 'candidate'")
    assert table["candidate"].tolist() == ["u", "v"]
    close(table["p"], [fit.coef_table()["p"].iloc[0] for fit in each], 1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Y": Y[:, :2]}, r"5 fits of 120 rows, but Y has shape \(120, 2\)"),
        ({"Y": Y.T}, r"as \(m, n, p\), and Y as \(n, m\)"),
        ({"candidates": Y}, "candidates does not work with a design for each fit"),
        ({"X": X[0], "candidates": Y[:9]}, "candidates describes 5 fits of 9 rows"),
        ({"X": X[0], "candidates": Y[:, 0]}, "a column for each"),
        ({"X": X[0], "candidates": {"g": ["a"] * N}}, "'g' is not numeric"),
        ({"X": {"candidate": ROWS}, "candidates": Y}, "Rename it"),
        ({"X": X[:0]}, "a design for each of m fits"),
        ({"X": X[..., :0]}, "X has no columns"),
        ({"survey": Survey(), "weights": ROWS}, "part of a survey's design"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        torchcpm.fit_many(**{"X": X, "Y": Y} | arguments)


def test_a_rare_candidates_robust_error_is_distrusted_as_in_a_single_fit():
    candidates = np.c_[X[1, :, 0], ROWS < 7]
    with pytest.warns(UserWarning, match="Too few rows"):
        torchcpm.fit(candidates[:, 1], Y[:, 0], robust=True)
    with pytest.warns(UserWarning, match=r"Too few rows .* 1 candidate \('candidate2'\)"):
        torchcpm.fit_many(None, Y[:, 0], candidates=candidates, robust=True)


SAMPLE = pd.DataFrame({"x": X[0, :, 0], "g": np.resize(list("pqrqp"), N), "w": 1 + ROWS % 7})
SAMPLE = SAMPLE.assign(stratum=ROWS // 30, psu=ROWS // 6, size=9, inside=ROWS % 11 > 0)
SAMPLE.loc[3, "x"] = np.nan
# The outcomes lack scattered rows, a whole PSU, a whole stratum, and all but two PSUs.
SAMPLE = SAMPLE.assign(a=GAPPY[:, 0], b=np.where(ROWS < 6, np.nan, GRADES[:, 1]))
SAMPLE = SAMPLE.assign(c=np.where(ROWS < 36, np.nan, Y[:, 2]))
SAMPLE = SAMPLE.assign(d=np.where((ROWS >= 24) & (ROWS < 36), Y[:, 3], np.nan))
SAMPLE["e"] = [f"{y:.2f}" if i % 9 else f"<{y + 1:.2f}" for i, y in enumerate(Y[:, 4])]
JACKKNIFE = SAMPLE[["w"]].to_numpy() * (ROWS[:, None] % 8 != np.arange(8))
SURVEYS = {
    "stratified": Survey(weights="w", psu="psu", strata="stratum", population="size"),
    "domain": Survey(weights="w", psu="psu", strata="stratum", domain="inside"),
    "rows": Survey(strata="stratum"),
    "replicates": Survey(weights="w", replicates=JACKKNIFE, replicate_scale=7 / 8),
}


@pytest.mark.parametrize("name", SURVEYS)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_surveys_errors_tests_and_intervals_are_the_single_fits(name):
    outcomes = list("abce" if name == "replicates" else "abcde")
    many = torchcpm.fit_many("x + g", outcomes, data=SAMPLE, survey=SURVEYS[name])
    many = pickle.loads(pickle.dumps(many))
    each = [torchcpm.fit_formula(f"{y} ~ x + g", SAMPLE, survey=SURVEYS[name]) for y in outcomes]
    check(many, each)
    assert many.converged.all() and many.df.tolist() == [fit._model.df for fit in each]
    for table, own in (
        (many.coef_table(0.9), pd.concat([fit.coef_table(0.9) for fit in each])),
        (many.anova(), pd.concat([fit.anova().drop("TOTAL") for fit in each])),
    ):
        close(table[own.columns], own, 1e-6)


@pytest.mark.usefixtures("never_alone")
def test_a_survey_of_arrays_with_a_design_for_each_fit():
    survey = Survey(weights=SAMPLE["w"], psu=ROWS // 2, strata=ROWS // 30)
    low = np.where(Y < 0.2, -np.inf, Y)
    with warnings.catch_warnings(action="error"):
        many = torchcpm.fit_many(X, Censored(low, np.maximum(Y, 0.2)), survey=survey)
    options = {"bounds": (0.2, None), "survey": survey}
    check(many, [torchcpm.fit(x, y, **options) for x, y in zip(X, Y.T, strict=True)])


def test_an_outcome_within_one_psu_has_no_fit():
    data = SAMPLE.assign(one=SAMPLE["c"].where(SAMPLE["psu"] == 8))
    with pytest.warns(torchcpm.ConvergenceWarning, match="1 of 2"):
        many = torchcpm.fit_many("x", ["a", "one"], data=data, survey=SURVEYS["stratified"])
    assert "lie in one PSU" in many.status["one"]
    assert many.coef_table()["p"].isna().tolist() == many.anova()["p"].isna().tolist() == [0, 1]
