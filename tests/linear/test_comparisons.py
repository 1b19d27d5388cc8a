"""Averages by group, shares, slopes, differences of differences, and all pairs."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcpm
from tests.linear.contract import DATA, NEW, fit_with
from tests.support import Dense, close

pytestmark = pytest.mark.filterwarnings("ignore:Too few")

ROWS = DATA.assign(t=(DATA["arm"] == "new") * 1.0, y=np.ceil(DATA["y"] / 2))
FIT = torchcpm.fit_formula("y ~ x * t + I(x**2)", ROWS)


def columns(x, t):
    x, t = torch.broadcast_tensors(*(torch.tensor(np.array(v, float, ndmin=1)) for v in (x, t)))
    made = {"x": x, "t": t, "x:t": x * t, "I(x ** 2)": x**2}
    return torch.stack([made[name] for name in FIT.names], 1)


DENSE = Dense(FIT, columns(ROWS.x, ROWS.t), torch.tensor(ROWS["y"].to_numpy()))


def check_average(table, by_row):
    """``by_row`` gives (n, m) values from theta. Their average has both kinds of error."""
    estimate, cov = DENSE.delta(lambda theta: by_row(theta).mean(0))
    values = by_row(DENSE.theta)
    close(table["estimate"], estimate, 1e-6)
    close(table["se"], (cov.diagonal() + values.var(0, correction=0) / len(values)).sqrt(), 1e-6)


def test_shares_by_group():
    table = FIT.average("probabilities", by=ROWS["site"], values={"t": 1})
    assert table[["site", "y"]].to_numpy().tolist() == [[s, y] for s in "ab" for y in (1, 2, 3, 4)]
    for site, rows in ROWS.groupby("site"):
        own = table[table["site"] == site]
        check_average(own, lambda theta, x=rows.x: DENSE.masses(theta, columns(x, 1)))


def test_slopes_match_the_derivative():
    def slopes(theta):
        z = DENSE.index(theta, columns(ROWS.x, ROWS.t))
        falls = z.sigmoid() * (-z).sigmoid() * (moves @ theta[-4:, None])
        return -torch.nn.functional.pad(falls, (1, 1)).diff()

    moves = (columns(ROWS.x + 1, ROWS.t) - columns(ROWS.x - 1, ROWS.t)) / 2
    check_average(FIT.average_slope("x", "probabilities"), slopes)
    check_average(FIT.average_slope("x"), lambda theta: slopes(theta) @ DENSE.levels[:, None])
    check_average(FIT.average_slope("x", "linear"), lambda theta: moves @ theta[-4:, None])


def test_a_slope_follows_an_offset_and_refuses_a_jump():
    plain, moved = (torchcpm.fit_formula("y ~ x", ROWS, offset=each) for each in (None, "x"))
    for data in (None, ROWS):
        close(*(fit.average_slope("x", data=data) for fit in (plain, moved)), 1e-6)
    for term in ("I(copies >= 2):x", "I(copies > 1.5)", "sqrt(copies - 1):x"):
        with pytest.raises(ValueError, match="at some values of 'copies'"):
            torchcpm.fit_formula(f"y ~ x + {term}", ROWS).average_slope("copies")


def test_a_slope_stays_where_the_transforms_are_defined():
    rows = ROWS.assign(size=10 ** (3 * ROWS["x"] - 3))
    fit = torchcpm.fit_formula("y ~ log(size)", rows)
    close(
        fit.average_slope("size", "linear")["estimate"] / fit.beta.item(),
        (1 / rows["size"]).mean(),
        1e-3,
    )
    for term in ("bs(x, df=5)", "rcs(x, 7)", "x + I((x - 1) * (x > 1))"):
        fit = torchcpm.fit_formula(f"y ~ {term}", ROWS)
        assert 0.3 < fit.average_slope("x", "linear")["estimate"].item() < 1


def test_groups_never_meet_the_wrong_rows():
    rows = ROWS.sample(frac=1, random_state=0)
    bare = torchcpm.fit(rows[["x"]].to_numpy(), rows["y"].to_numpy())
    with pytest.raises(ValueError, match="another order"):
        bare.average(by=rows["x"] > 1)
    expected = bare.average(by=(rows["x"] > 1).to_numpy())["estimate"]
    close(bare.average(data=rows[["x"]], by=rows["x"] > 1)["estimate"], expected)
    close(expected, bare.mean(rows[["x"]])["estimate"].groupby((rows["x"] > 1).to_numpy()).mean())


def test_a_difference_of_differences():
    a, b, c, d = ({"x": x, "t": t} for x in (2, 0.5) for t in (1, 0))
    interaction = FIT.coef_table().loc["x:t"]
    found = FIT.contrast(a, b, versus=(c, d)).iloc[0]
    close(found[["estimate", "se"]], 1.5 * interaction[["estimate", "se"]])
    close(FIT.contrast_test(a, b, versus=(c, d))["p"], interaction["p"])

    def risks(theta):
        return DENSE.masses(theta, columns([2, 2, 0.5, 0.5], [1, 0, 1, 0]))[:, -1]

    signs = torch.tensor([1.0, -1, -1, 1]).double()
    DENSE.check(FIT.contrast(a, b, "exceedance", 3, versus=(c, d)), lambda t: risks(t) @ signs)
    ratio = FIT.contrast(a, b, "exceedance", 3, versus=(c, d), ratio=True)
    close(ratio["estimate"], (risks(DENSE.theta).log() @ signs).exp())
    averaged = FIT.average_contrast(a, b, "exceedance", 3, versus=(c, d))
    DENSE.check(averaged, lambda theta: risks(theta) @ signs)
    assert len(FIT.contrast(a, b, versus=({"x": [0, 1, 2], "t": 1}, d))) == 3


def test_all_pairs_follow_the_studentised_range():
    rows = pd.DataFrame({"group": np.repeat(list("abcd"), 150)})
    rows["y"] = np.random.default_rng(3).normal(size=600) + 0.25 * (rows["group"] == "d")
    fit = torchcpm.fit_formula("y ~ group", rows, "probit")
    table = fit.pairwise("group")
    assert (table["from"] + table["to"]).tolist() == ["ab", "ac", "ad", "bc", "bd", "cd"]
    close(table["estimate"][:3], fit.beta)
    tukey = stats.studentized_range(4, np.inf, scale=0.5**0.5)
    close((table["upper"] - table["estimate"]) / table["se"], tukey.ppf(0.95), 0.01)
    close(table["p"], tukey.sf((table["estimate"] / table["se"]).abs()), 0.01)
    close(fit.pairwise("group", simultaneous=False)["p"][:3], fit.coef_table()["p"])
    medians = fit.pairwise("group", "median", values=["d", "a"])
    close(medians["p"], fit.contrast({"group": "a"}, {"group": "d"}, "median")["p"])


def test_a_group_of_a_survey_is_its_domain():
    design = {"weights": "share", "psu": "id", "strata": "region"}
    older = (ROWS["id"] % 3 > 0) & (ROWS["x"] > 1)
    whole = torchcpm.fit_formula(
        "I(y > 2) ~ 0 + old", ROWS.assign(old=older * 1.0), survey=torchcpm.Survey(**design)
    )
    domain = torchcpm.fit_formula(
        "I(y > 2) ~ 1", ROWS, survey=torchcpm.Survey(**design, domain=older)
    )
    pd.testing.assert_frame_equal(
        whole.average(by="old")[1:].drop(columns="old").reset_index(drop=True), domain.average()
    )


def test_groups_are_matched_by_label_and_none_is_lost():
    rows = ROWS.assign(x=ROWS["x"].mask(ROWS.index % 9 == 0)).set_axis(ROWS.index[::-1] + 5)
    fit = torchcpm.fit_formula("y ~ x + arm", rows)
    site = rows["site"].mask(rows["id"] == 3)
    table = fit.average(by=["arm", site])
    assert len(table) == 6 and table["site"].isna().sum() == 2
    own = rows[(rows["arm"] == "new") & (site == "a")].dropna()
    close(table["estimate"][0], fit.mean(own)["estimate"].mean())
    outside = fit.average(data=rows.dropna().assign(site=site), by=["arm", "site"])
    pd.testing.assert_frame_equal(outside, table)


def test_shares_of_categories_that_censoring_hides():
    table = fit_with(["categories"], bounds=("B", None)).average("probabilities")
    assert table["y"].tolist() == list("ABCDEFGH") and table["censored"].sum() == 2
    assert np.isnan(table["estimate"][0])
    close(table["estimate"].sum(), 1)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: FIT.average(by="site"), r"pass data\['site'\]"),
        (lambda: FIT.average(by=ROWS["site"][:9]), "9 values for 360 rows"),
        (lambda: FIT.average(by=np.arange(9)), "9 values for 360 rows"),
        (lambda: FIT.average(by=[ROWS["x"] > 1, ROWS["x"] > 0.5]), "a name of its own"),
        (lambda: FIT.average("cdf", 2, by=ROWS["y"]), "its own 'y'"),
        (lambda: FIT.average_slope("x", "median"), "no slope"),
        (lambda: fit_with([]).average_slope("arm"), "use average_contrast"),
        (lambda: fit_with(["bins"]).average_slope("x"), "binned"),
        (lambda: FIT.contrast({"x": 1}, {"x": 0}, versus={"x": 2}), "must be a pair"),
        (lambda: FIT.contrast({"x": 1}, {"x": 0}, "median", versus=({}, {})), "with quantiles"),
        (lambda: FIT.average_contrast({}, {}, "median", versus=({}, {})), "does not work"),
        (
            lambda: fit_with(["random"]).contrast(NEW, NEW, versus=(NEW, NEW), random="group"),
            "own effects",
        ),
        (lambda: FIT.pairwise("x"), "as values="),
        (lambda: FIT.pairwise("t", held={"x": [0, 1]}), "held one for each"),
    ],
)
@pytest.mark.filterwarnings("ignore:max_levels binned")
def test_what_cannot_be_answered_is_refused(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()


@pytest.mark.parametrize("options", [{}, {"scale": "u", "cluster": "id"}, {"terms": " + (1 | id)"}])
def test_many_contrasts_agree_with_a_few_at_a_time(options):
    random, options = np.random.default_rng(0), dict(options)
    rows = pd.DataFrame(random.normal(size=(900, 2)), columns=["x", "u"]).assign(
        id=np.arange(900) // 9
    )
    rows["y"] = np.exp((rows["x"] + random.logistic(size=900) + rows["id"] % 2) / 4)
    fit = torchcpm.fit_formula("y ~ x" + options.pop("terms", ""), rows, **options)
    a, b = rows[:400], rows[400:800]
    for ask in ({"of": "mean"}, {"of": "trimmed_mean", "at": (0.8, 2), "ratio": True}):
        many, few = (fit.contrast(a[:k], b[:k], **ask) for k in (400, 5))
        pd.testing.assert_frame_equal(many[:5], few, rtol=1e-6)


@pytest.mark.parametrize("unit", [10, 1e3, 1e6])
def test_a_slope_follows_a_bend_that_is_narrow_beside_the_predictors_spread(unit):
    random = np.random.default_rng(0)
    cost = random.exponential(unit, 300).round() * (random.random(300) > 0.3)
    y = np.digitize(0.3 * np.log1p(cost) + random.logistic(size=300), [0, 1, 2, 3])
    data = pd.DataFrame({"cost": cost, "y": y})
    fit = torchcpm.fit_formula("y ~ log(cost + 1)", data)
    above = fit.exceedance(data, 2)["estimate"]
    exact = (above * (1 - above) * float(fit.beta[0]) / (cost + 1)).mean()
    close(fit.average_slope("cost", "exceedance", 2)["estimate"] / exact, [1], 2e-4)


def test_a_stratums_number_has_no_slope():
    x, y = np.random.default_rng(0).normal(size=(2, 200))
    data = pd.DataFrame({"x": x, "n": np.arange(200) % 2, "y": y})
    with pytest.raises(ValueError, match="jumps"):
        torchcpm.fit_formula("y ~ x + x:n", data, strata="n").average_slope("n")
