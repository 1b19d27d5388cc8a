"""Survey designs: against R, against the variance formula written out, and their invariances."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchcpm
from tests.linear import wider_models
from tests.support import REFERENCE, ROOT, Dense, censor, close, simulate
from torchcpm import Survey

STUDIES = REFERENCE / "studies"
DATA = pd.read_csv(STUDIES / "survey-domain.csv")
DESIGN = {"weights": "weight", "psu": "psu", "strata": "stratum"}
REPLICATES = [f"r{number}" for number in range(1, 17)]


def fit_to(data=DATA, formula="y ~ decades + male", **design):
    return torchcpm.fit_formula(formula, data, survey=Survey(**DESIGN | design))


def design_covariance(by_row, design, population=None):
    """``by_row`` has the influences of the fitted rows, and ``design`` labels all the rows."""
    totals = by_row.reindex(design.index, fill_value=0).groupby([design.stratum, design.psu]).sum()
    covariance = 0
    for _, own in totals.groupby(level=0):
        count = len(own)
        covariance += count * own.cov().to_numpy() * (1 - count / population if population else 1)
    return torch.tensor(covariance)


@pytest.mark.parametrize("name", ["strata", "domain", "replicates"])
def test_errors_match_r(name):
    case = json.loads((STUDIES / f"survey-{name}.json").read_text())
    data, survey = pd.read_csv(STUDIES / case["data"]), Survey(**case["survey"])
    fit = torchcpm.fit_formula(case["formula"], data, case["link"], survey=survey)
    close(fit.beta, case["expect"]["estimate"], 1e-6)
    close(fit.se, case["expect"]["se"], 1e-6)
    marginal = torchcpm.fit_formula("y ~ 1", data, case["link"], survey=survey)
    for table in (marginal.exceedance(data[:1], 2), marginal.average("exceedance", 2)):
        close(table["estimate"], [case["expect"]["share_above_2"]])
        close(table["se"], [case["expect"]["share_se"]])


@pytest.mark.filterwarnings("ignore:Too few")
@pytest.mark.parametrize(
    ("name", "design"), [("apistrat", {"strata": "stype"}), ("apiclus1", {"psu": "dnum"})]
)
def test_finite_populations_of_schools_match_r(name, design):
    expected = json.loads((STUDIES / "schools.json").read_text())[name]
    data = pd.read_csv(ROOT / "docs" / f"{name}.csv").eval("band = api00 // 100")
    design = {"weights": "pw", "population": "fpc", **design}
    fit = torchcpm.fit_formula("band ~ I(meals / 10) + I(ell / 10)", data, survey=Survey(**design))
    close(fit.beta, expected["estimate"], 1e-5)
    close(fit.se, expected["se"], 1e-5)
    table = fit.coef_table()
    close((table["upper"] - table["estimate"]) / table["se"], stats.t.ppf(0.975, expected["df"]))
    for kind, share, se in zip("EHM", expected["share"], expected["share_se"], strict=True):
        domain = Survey(**design, domain=data["stype"] == kind)
        found = torchcpm.fit_formula("api00 ~ 1", data, survey=domain).average("exceedance", 700)
        close(found[["estimate", "se"]].iloc[0], [share, se])


@pytest.mark.parametrize("kind", ["none", "right", "mixed"])
def test_every_answer_has_the_designs_variance(kind, both_paths):
    X, exact = simulate(90)
    random = np.random.default_rng(1)
    design = pd.DataFrame({"stratum": np.arange(90) % 4, "psu": random.integers(0, 4, 90)})
    weights = torch.tensor(random.uniform(1, 4, 90))
    inside = ~((design.psu == 0) & (design.stratum < 2)).to_numpy()
    y = censor(exact, kind)
    survey = Survey(
        weights=weights, psu=design.psu, strata=design.stratum, domain=inside, population=9
    )
    fit = torchcpm.fit(X, y, survey=survey)
    X, weights = X[inside], weights[inside]
    dense = Dense(fit, X, y[torch.tensor(inside)], weights)
    moves = torch.func.jacrev(dense.rows)(dense.theta) * weights[:, None] @ dense.cov

    def covariance(by_row):
        return design_covariance(pd.DataFrame(by_row.numpy(), design.index[inside]), design, 9)

    dense.cov, levels = covariance(moves), dense.levels[:-1]
    dense.check(fit.coef_table(), lambda theta: theta[-2:])
    dense.check(fit.cdf(X[:2], levels), lambda theta: dense.G(dense.index(theta, X[:2])))

    def shares(theta):
        return dense.G(dense.index(theta, X))[:, 9]

    shares_of_rows = weights / weights.sum()
    own = shares_of_rows * (shares(dense.theta) - shares_of_rows @ shares(dense.theta))
    total = own + moves @ (shares_of_rows @ torch.func.jacrev(shares)(dense.theta))
    close(fit.average("cdf", levels[9])["se"], covariance(total[:, None])[0].sqrt(), 1e-6)

    chi2, df = fit.beta @ torch.linalg.solve(dense.cov[-2:, -2:], fit.beta), 12
    F = float(chi2) * (df - 1) / (2 * df)
    close(fit.anova().loc["TOTAL"], [chi2, 2, stats.f.sf(F, 2, df - 1), df - 1, F], 1e-6)
    draws = fit._model.uncertainty.for_bands.draw(20_000, torch.Generator().manual_seed(0))
    close(draws[0].var(0) / fit._model.uncertainty.of_gamma.diagonal(), [1, 1], 0.03)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_wider_models_have_the_designs_variance():
    data, names = wider_models.study(400), list(wider_models.OPTIONS)
    data = data.assign(stratum=data["id"] % 5, psu=data["id"] // 5 % 4)
    survey = Survey(weights="copies", psu="psu", strata="stratum")
    fit = wider_models.fit_with(data, names, survey=survey)
    dense = wider_models.DenseModel(fit, data, names, weights="copies")
    dense.cov = design_covariance(pd.DataFrame(dense.influences().numpy()), data)
    at = torch.full((4,), 2.0, dtype=torch.float64)
    dense.check(fit.cdf(data[:4], 2), lambda theta: dense.cdf(theta, data[:4], at))


def test_replicates_are_refits_and_reach_a_continuous_outcome():
    X, y = simulate(240)
    psu, weights = torch.arange(240) % 20, 1 + X[:, 1].abs()
    replicates = weights[:, None] * (psu[:, None] != torch.arange(20))
    survey = Survey(weights=weights, replicates=replicates, replicate_scale=19 / 20)
    fit = torchcpm.fit(X, y, survey=survey)
    refits = [torchcpm.fit(X, y, weights=each) for each in replicates.T]
    deviations = torch.stack([each.beta - fit.beta for each in refits])
    close(fit.cov, 19 / 20 * deviations.T @ deviations, 1e-5)
    assert "t on 19 df" in fit.summary()
    for ask in (
        lambda one: one.cdf(X[:1], 1.0),
        lambda one: one.average("cdf", 1.0, values={"x1": 1}),
    ):
        moves = [ask(each)["estimate"].item() - ask(fit)["estimate"].item() for each in refits]
        close(ask(fit)["se"] / np.sqrt(19 / 20 * np.square(moves).sum()), 1, 0.02)
    assert fit.transformation()["se"].between(0, 3).all()


def answers(fit):
    new = {"decades": [0.5], "male": 1}
    tables = [fit.coef_table(), fit.anova(), fit.effects(), fit.cdf(new, 2), fit.mean(new)]
    tables += [fit.average("mean"), fit.parallel_slopes()]
    return np.concatenate([each.select_dtypes(float).to_numpy().ravel() for each in tables])


@pytest.mark.parametrize("replicated", [False, True])
def test_scale_order_and_labels_change_nothing(replicated):
    data = pd.read_csv(STUDIES / "survey-replicates.csv").join(DATA[["psu", "stratum"]])
    data["weight"] = (data["weight"] * 100).round()
    design = {"replicates": REPLICATES, "replicate_scale": 0.13} if replicated else DESIGN
    survey = Survey(**{"weights": "weight", **design})
    other = data.sample(frac=1, random_state=0).assign(weight=data["weight"] / 7)
    other["psu"] = [f"{s}-{3 - p}" for s, p in zip(other.stratum, other.psu, strict=True)]
    other["stratum"] = pd.Categorical(-other["stratum"], categories=range(-20, 0))
    fits = [
        torchcpm.fit_formula("y ~ rcs(decades, 3) + male", each, survey=survey, ridge=ridge)
        for ridge in (0, 5)
        for each in (data, other)
    ]
    close(answers(fits[0]), answers(fits[1]), 1e-6)
    close(fits[2].se, fits[3].se)


def test_missing_values_and_zero_weights_keep_their_psus():
    expected = fit_to(domain="rare")
    for column, gap in (("y", np.nan), ("male", np.nan), ("weight", np.nan), ("weight", 0)):
        fit = fit_to(DATA.assign(**{column: DATA[column].where(DATA["rare"], gap)}))
        close(fit.cov, expected.cov)
        assert fit.n_dropped == (0 if gap == 0 else (~DATA["rare"]).sum())
    outside = fit_to(DATA.assign(y=DATA["y"].where(DATA["rare"])), domain="rare")
    assert (outside.n, outside.n_dropped) == (DATA["rare"].sum(), 0)
    unknown = DATA["rare"].astype("boolean").mask(DATA.index < 3)
    assert "rare: 3" in fit_to(DATA.assign(rare=unknown), domain="rare").summary()


@given(st.lists(st.tuples(st.integers(1, 4), st.integers(1, 3)), min_size=2, max_size=5))
def test_psus_outside_the_domain_count_as_zeros(sizes):
    rows = [
        (s, p, p < inside) for s, (inside, rest) in enumerate(sizes) for p in range(inside + rest)
    ]
    design = pd.DataFrame(rows * 2, columns=["stratum", "psu", "inside"])
    design["y"] = np.random.default_rng(0).normal(size=len(design))
    survey = Survey(psu="psu", strata="stratum", domain="inside")
    found = torchcpm.fit_formula("y ~ 1", design, survey=survey).average("mean")
    y = design["y"][design["inside"]]
    close(found["se"] ** 2, design_covariance(((y - y.mean()) / len(y)).to_frame(), design)[0])


def test_a_file_without_rows_keeps_the_design_at_many_levels(tmp_path):
    X, y = simulate(700)
    rows = torch.arange(700)
    for psu in (rows % 3, None):
        fit = torchcpm.fit(X, y, survey=Survey(weights=1 + rows % 4, psu=psu, strata=rows // 70))
        fit.save(tmp_path / "fit", rows=False)
        bare = torchcpm.load(tmp_path / "fit")
        for ask in (lambda one: one.quantile(X[:2]), lambda one: one.mean(X[:2])):
            pd.testing.assert_frame_equal(ask(bare), ask(fit))


def test_other_rows_are_averaged_by_the_designs_columns(tmp_path):
    fit = fit_to()
    fit.save(tmp_path / "fit", rows=False)
    nested = DATA.groupby(["stratum", "psu"]).ngroup()
    expected = fit.average(data=DATA, weights=DATA["weight"], cluster=nested)
    pd.testing.assert_frame_equal(torchcpm.load(tmp_path / "fit").average(data=DATA), expected)
    weighted = fit_to(psu=None)
    whole = DATA.assign(weight=(100 * DATA["weight"]).round())
    errors = [weighted.average(data=whole.eval(f"weight = weight * {k}"))["se"] for k in (1, 9)]
    close(*errors)


def test_a_certain_psu_adds_no_variance():
    data = DATA.assign(psu=DATA["psu"].where(DATA["stratum"] > 1, 1))
    with pytest.raises(ValueError, match=r"only one PSU in stratum 1,.*merge that stratum"):
        fit_to(data)
    fit = fit_to(data, "y ~ 1", population=np.where(data["stratum"] > 1, np.inf, 1))
    own = (data["y"] - np.average(data["y"], weights=data["weight"])) * data["weight"]
    expected = design_covariance(own.to_frame() / data["weight"].sum(), data[data["stratum"] > 1])
    close(fit.average()["se"] ** 2, expected[0])


def test_a_fit_that_mistakes_strata_for_a_design_is_told():
    data = DATA.assign(unit=DATA.index % 60, half=DATA["stratum"] % 2)
    with pytest.warns(UserWarning, match=r"strata= gives each stratum its own A.*Survey\("):
        torchcpm.fit_formula("y ~ male", data, weights="weight", cluster="unit", strata="half")


ONES = np.ones((len(DATA), 4))
NOISY = np.random.default_rng(0).poisson(1, (len(DATA), 50))
ALONE = {"psu": None, "strata": None, "replicate_scale": 1}


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"psu": "PSU"}, "'PSU'"),
        ({"psu": DATA["psu"].mask(DATA.index == 4)}, "psu has 1 missing value"),
        ({"psu": DATA["psu"][::-1]}, "another order"),
        ({"strata": [1, 2]}, "strata has length 2"),
        ({"weights": -DATA["weight"]}, "negative"),
        ({"domain": "y"}, "true or false"),
        ({"domain": DATA["y"] > 9}, "no row is in the domain"),
        ({"domain": (DATA["stratum"] == 1) & (DATA["psu"] == 1)}, "lie in one PSU"),
        ({"population": 0.1}, "not a sampling fraction"),
        ({"population": DATA.index + 9}, "differs between rows"),
        ({"population": 2}, "errors would be zero"),
        ({"replicates": ONES}, "go together"),
        ({"replicates": ONES, "replicate_scale": 1}, "Leave out 'psu', 'strata'"),
        ({"replicates": ONES, **ALONE}, "look like multipliers"),
        (
            {"weights": DATA.index % 9 + 30, "replicates": NOISY, **ALONE},
            "look like multipliers",
        ),
        ({"replicates": -ONES, **ALONE}, "missing or negative"),
        ({"replicates": ONES * [0, 1, 1, 1], **ALONE}, "replicate 1 "),
        ({"replicates": ["weight", "weight"], **ALONE}, "do not differ"),
        ({"replicates": "weight", **ALONE}, "two or more columns"),
    ],
)
def test_a_faulty_design_is_refused(design, message):
    with pytest.raises(ValueError, match=message):
        fit_to(**design)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "weight"}, r"Survey\(weights="),
        ({"cluster": "psu"}, r"Survey\(psu="),
        ({"jackknife": True}, "does not work with a survey"),
        ({"survey": DESIGN}, "survey is a dict"),
    ],
)
def test_options_that_a_design_replaces_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        torchcpm.fit_formula("y ~ male", DATA, **{"survey": Survey(**DESIGN), **options})
    with pytest.raises(ValueError, match="has no table"):
        torchcpm.fit(DATA[["male"]], DATA["y"], survey=Survey(**DESIGN))


def test_a_stratum_that_was_taken_whole_adds_no_degrees_of_freedom():
    whole = DATA["stratum"] == 1
    tables = []
    for psu, population in ((1, 1), (DATA.index.to_series(), whole.sum())):
        data = DATA.assign(psu=DATA["psu"].mask(whole, psu))
        design = Survey(**DESIGN, population=np.where(whole, population, np.inf))
        tables.append(torchcpm.fit_formula("y ~ male", data, survey=design).coef_table())
        many = torchcpm.fit_many("male", ["y"], data=data, survey=design)
        close(many.coef_table()["p"], tables[0]["p"], 1e-6)
    close(*tables)
