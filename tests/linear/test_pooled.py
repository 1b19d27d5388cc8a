"""Pooled fits: against mice, against Rubin's rules written out, and against one fit repeated."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import torchcpm
from tests.linear import contract
from tests.support import REFERENCE, close
from torchcpm import PooledFit, plots

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BOYS = pd.read_csv(REFERENCE / "studies/imputed.csv").groupby(".imp")
MICE = json.loads((REFERENCE / "studies/imputed.json").read_text())


def imputations(count=4, n=150):
    """The outcome and a predictor are both imputed, so the fits differ in their levels."""
    random = np.random.default_rng(0)
    whole = pd.DataFrame({"x": random.normal(size=n), "arm": random.choice(list("abc"), n)})
    whole["y"] = np.exp(0.5 * whole["x"] + 0.4 * random.logistic(size=n))
    for _ in range(count):
        noise = random.normal(0, 0.7, (2, n)) * (np.arange(n) % [[3], [4]] == 0)
        yield whole.assign(x=whole["x"] + noise[0], y=whole["y"] * np.exp(noise[1]))


TABLES = list(imputations())
FITS = [torchcpm.fit_formula("y ~ x + arm", table, "cloglog") for table in TABLES]
POOLED = PooledFit(FITS)
NEW = pd.DataFrame({"x": [-1.0, 0.5], "arm": ["a", "c"]}, index=[7, 7])
HIGH, LOW = {"x": 1, "arm": "a"}, {"x": 0, "arm": "a"}


def rubin(values, errors):
    values, count = np.array(values), len(values)
    between = (1 + 1 / count) * values.var(0, ddof=1)
    total = np.mean(np.square(errors), 0) + between
    return stats.t((count - 1) * (total / between) ** 2, values.mean(0), np.sqrt(total))


def test_coefficients_and_tests_match_mice():
    graded = PooledFit(torchcpm.fit_formula("stage ~ age + hc", rows) for _, rows in BOYS)
    for name in ("estimate", "se", "df"):
        close(graded.coef_table()[name], MICE[name], 2e-3)
    close(graded.se, MICE["se"], 1e-4)
    formula = "I(stage > 2) ~ age + I(age**2) + hc + region"
    binary = PooledFit(torchcpm.fit_formula(formula, rows) for _, rows in BOYS)
    table = binary.anova()[["F", "df", "denominator df", "p"]]
    for term in ("region", "hc", "TOTAL"):
        close(table.loc[term], MICE[term], 1e-5)
    regions = {"region": ["east", "north", "south", "west", "west"]}
    close(binary.contrast_test(regions, {"region": "city"})["p"], MICE["region"][-1], 1e-5)


IDENTITY, LOG, LOGIT = (np.array, np.array), (np.log, np.exp), (special.logit, special.expit)
CLOGLOG = (lambda p: np.log(-np.log1p(-p)), lambda z: -np.expm1(-np.exp(z)))
FALLING = (lambda p: -np.log(-np.log(p)), lambda z: np.exp(-np.exp(-z)))


@pytest.mark.parametrize(
    ("ask", "scale"),
    [
        (lambda fit: fit.cdf(NEW, [0.7, 1.5], 0.9), CLOGLOG),
        (lambda fit: fit.exceedance(NEW, [0.7, 1.5], 0.9), FALLING),
        (lambda fit: fit.transformation([1, 2], 0.9), IDENTITY),
        (lambda fit: fit.mean(NEW, 0.9), IDENTITY),
        (lambda fit: fit.restricted_mean(NEW, 2, 0.9), IDENTITY),
        (lambda fit: fit.effects({"x": (0, 2)}, level=0.9), LOG),
        (lambda fit: fit.contrast(HIGH, LOW, "exceedance", 1, 0.9), IDENTITY),
        (lambda fit: fit.contrast(HIGH, LOW, "mean", level=0.9, ratio=True), LOG),
        (lambda fit: fit.average(level=0.9, by="arm"), IDENTITY),
        (lambda fit: fit.average("cdf", 1, 0.9), LOGIT),
        (lambda fit: fit.average_contrast(HIGH, LOW, "probabilistic_index", level=0.9), LOGIT),
        (lambda fit: fit.average_slope("x", level=0.9), IDENTITY),
    ],
)
def test_each_answer_is_pooled_on_the_scale_of_its_interval(ask, scale):
    (forward, inverse), tables, found = scale, [ask(fit) for fit in FITS], ask(POOLED)
    assert list(found.columns) == list(tables[0].columns)
    widths = [forward(each["upper"]) - forward(each["lower"]) for each in tables]
    errors = np.array(widths) / (2 * stats.norm.ppf(0.95))
    expected = rubin([forward(each["estimate"]) for each in tables], errors)
    for name, share in {"lower": 0.05, "estimate": 0.5, "upper": 0.95}.items():
        close(found[name], inverse(expected.ppf(share)), 1e-6)
    if "p" in found:
        close(found["p"], 2 * np.minimum(expected.cdf(0), expected.sf(0)), 1e-6)


def test_quantiles_invert_the_pooled_cdf_and_its_limits():
    levels = np.unique([table["y"] for table in TABLES])
    curve = POOLED.cdf(NEW[:1], levels)
    found = POOLED.quantile(NEW[:1], 0.4, method="discrete").iloc[0]
    for own, other in {"estimate": "estimate", "lower": "upper", "upper": "lower"}.items():
        assert found[own] == levels[(curve[other] >= 0.4).argmax()]
    close(POOLED.quantile(NEW[:1], 0.4)["estimate"], found["estimate"], 0.02)
    median = POOLED.average("median", method="discrete")["estimate"].item()
    assert abs(np.mean([(table["y"] <= median).mean() for table in TABLES]) - 0.5) < 0.02


def test_a_level_that_one_imputation_lacks():
    tables = [each.assign(y=np.ceil(each["y"]).clip(upper=3).astype(int)) for each in TABLES]
    tables[0].loc[0, "y"] = 4
    fits = [torchcpm.fit_formula("y ~ x", table) for table in tables]
    pooled = PooledFit(fits)
    top = fits[0].exceedance(NEW, 3)["estimate"] / len(fits)
    tail, masses = pooled.exceedance(NEW, 3), pooled.probabilities(NEW)
    close(tail["estimate"], top)
    assert (tail["lower"] == 0).all() and tail["upper"].between(top, 0.1).all()
    assert masses["y"].tolist() == [1, 2, 3, 4] * 2 and (masses["row"] == 7).all()
    close(masses["estimate"][3::4], top)
    close(masses["estimate"].sum(), 2, 0.01)
    assert pooled.average("probabilities")["y"].tolist() == [1, 2, 3, 4]
    assert pooled.transformation()["y"].tolist() == [1, 2]
    assert pooled.quantile(NEW, [0.99, 1], method="discrete")["estimate"].tolist() == [3, 4] * 2
    assert pooled.cdf(NEW[:1], [0, 4])[["estimate", "lower", "upper"]].sum(axis=1).tolist() == [
        0,
        3,
    ]


# These have other columns, or are not pooled.
SKIPPED = {"coefficients", "summary", "anova"}
SKIPPED |= {"residuals", "likelihood ratios", "validate", "parallel slopes"}


@pytest.mark.parametrize("name", contract.OPTIONS)
def test_one_fit_repeated_answers_as_itself(name):
    fit = contract.fit_with([name])
    pooled = PooledFit([fit, fit])
    # Barnard and Rubin's degrees of freedom are a little fewer than a fit's own.
    tolerance = 1e-6 if fit._model.df == np.inf else 0.03
    for question, ask in contract.questions(fit).items():
        if question in SKIPPED or (fit.labels and "mean" in question):
            continue
        if question in ("discrete quantile", "average") and fit._model.df < np.inf:
            continue
        found, expected = contract.questions(pooled)[question](), ask()
        columns = (
            expected.columns.drop("p", errors="ignore") if name == "bins" else expected.columns
        )
        pd.testing.assert_frame_equal(
            found[columns], expected[columns], rtol=tolerance, atol=tolerance, obj=question
        )
    close(pooled.anova()["p"], fit.anova()["p"], tolerance)
    assert "Imputations      2" in pooled.summary()


def test_every_fit_is_held_at_the_same_typical_values():
    fits = [torchcpm.fit_formula("y ~ x * arm", table) for table in TABLES]
    pooled = PooledFit(fits)
    x = pooled.typical_rows()["x"].item()
    assert len({fit.typical_rows()["x"].item() for fit in fits}) > 1
    expected = np.mean(
        [fit.contrast({"x": x, "arm": "b"}, {"x": x, "arm": "a"})["estimate"] for fit in fits]
    )
    close(pooled.contrast({"arm": "b"}, {"arm": "a"})["estimate"], expected)
    close(pooled.effects()["estimate"].iloc[1], np.exp(expected))
    pd.testing.assert_frame_equal(PooledFit(fits[::-1]).effects(), pooled.effects())


def test_simultaneous_intervals_widen_as_one_fits_do():
    same = PooledFit([FITS[0]] * 2)
    for ask in (lambda fit: fit.pairwise("arm"), lambda fit: fit.cdf(NEW, 1, simultaneous=True)):
        pd.testing.assert_frame_equal(ask(same), ask(FITS[0]), rtol=1e-6)
    alone, together = (POOLED.pairwise("arm", simultaneous=each) for each in (False, True))
    assert (together["upper"] > alone["upper"]).all() and (together["p"] > alone["p"]).all()


def test_it_is_saved_and_pickled(tmp_path):
    POOLED.save(tmp_path / "pooled", rows=False)
    for copy in (torchcpm.load(tmp_path / "pooled"), pickle.loads(pickle.dumps(POOLED))):
        pd.testing.assert_frame_equal(copy.quantile(NEW), POOLED.quantile(NEW))
        assert copy.summary() == POOLED.summary()
    mixture = POOLED.distribution(NEW).cdf(torch.tensor(1.0))
    close(mixture, np.mean([fit.cdf(NEW, 1)["estimate"] for fit in FITS], 0))
    close(POOLED.average(data=TABLES)["estimate"], POOLED.average()["estimate"])


def refit(formula="y ~ x + arm", **options):
    return torchcpm.fit_formula(formula, TABLES[1], **{"link": "cloglog", **options})


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: PooledFit(FITS[0]), "two or more"),
        (lambda: PooledFit([FITS[0], refit(link="logit")]), "another link"),
        (lambda: PooledFit([FITS[0], refit("log(y) ~ x + arm")]), "their outcome"),
        (lambda: PooledFit([FITS[0], refit(robust=True)]), "kind of covariance"),
        (
            lambda: PooledFit(torchcpm.fit_formula("y ~ rcs(x, 3)", each) for each in TABLES),
            r"as in rcs\(x, \[-1",
        ),
        (lambda: PooledFit(refit(bounds=(None, top)) for top in (3, 4)).trimmed_mean(NEW), "ends"),
        (lambda: PooledFit(refit(max_levels=k) for k in (3, 4)).probabilities(NEW), "other lines"),
        (lambda: POOLED.anova("lr"), "only 'wald'"),
        (lambda: POOLED.average(data=TABLES[:2]), "2 tables for 4 fits"),
    ],
)
def test_what_cannot_be_pooled_is_refused(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()


@pytest.mark.parametrize("name", ["residuals", "aic", "head", "group_effects"])
def test_one_fits_questions_are_not_answered_for_all(name):
    with pytest.raises(AttributeError, match=rf"do not pool {name}\. Ask each of \.fits"):
        getattr(POOLED, name)


def test_it_has_every_question_of_a_fit_or_says_so():
    unpooled = {
        name for name in dir(torchcpm.Fit) if name[0] != "_" and not hasattr(PooledFit, name)
    }
    checks = {"residuals", "validate", "compare_links", "parallel_slopes", "profile_intervals"}
    checks |= {"lr_test", "variance_tests", "group_effects", "intraclass_correlation"}
    assert unpooled == checks | {"head", "stratum_head", "functionals", "design_matrix"}


def test_the_plots_draw_the_pooled_answers():
    levels = np.unique([table["y"] for table in TABLES])
    close(plots.cdf(POOLED, NEW).lines[0].get_ydata(), POOLED.cdf(NEW[:1], levels)["estimate"])
    close(plots.forest(POOLED).lines[0].get_xdata(), POOLED.effects()["estimate"])
    drawn = plots.effect(POOLED, "x", values=[0, 1]).lines[0].get_ydata()
    close(drawn, POOLED.quantile(POOLED.typical_rows(x=[0, 1]))["estimate"])
    graded = [each.assign(y=each["y"].round().clip(upper=3 + k)) for k, each in enumerate(TABLES)]
    varying = PooledFit(torchcpm.fit_formula("y ~ x", each, varying="x") for each in graded)
    assert plots.varying_effect(varying, "x").lines[0].get_xdata().tolist() == [0, 1, 2]
    for plot in (plots.residual_qq, plots.calibration):
        with pytest.raises(ValueError, match="one imputation's rows"):
            plot(POOLED)


def test_a_bins_width_is_not_pooled_as_sampling_error():
    fit = torchcpm.fit_formula("y ~ x + arm", TABLES[0], max_levels=4)
    found = [
        [each.contrast(HIGH, LOW, "cdf", 1.5)["p"], each.average_contrast(HIGH, LOW, "mean")["p"]]
        for each in (fit, PooledFit([fit, fit]))
    ]
    assert np.min(found[0]) > 0.05
    close(np.array(found[1]), np.array(found[0]), 1e-6)


def test_groups_keep_their_order_and_kind_in_a_file(tmp_path):
    def with_groups(table):
        grade = pd.cut(table["x"], [-9, -0.5, 0.5, 9], labels=[10, 5, 0])
        return table.assign(grade=grade, flag=table["x"] > 0, text=grade.astype(str))

    formulas = {"grade": "y ~ grade", "flag": "y ~ flag", "text": "y ~ C(text)"}
    for by, formula in formulas.items():
        tables = (with_groups(table).iloc[number:] for number, table in enumerate(TABLES))
        pooled = PooledFit(torchcpm.fit_formula(formula, table) for table in tables)
        pooled.save(tmp_path / "fit")
        before, after = (each.average(by=by) for each in (pooled, torchcpm.load(tmp_path / "fit")))
        assert repr(after[by].tolist()) == repr(before[by].tolist())
        close(after["estimate"], before["estimate"])


def test_pool_warns_of_unlike_covariances():
    robust = torchcpm.fit_formula("y ~ x + arm", TABLES[1], "cloglog", robust=True)
    with pytest.warns(UserWarning, match="kind of covariance"):
        torchcpm.pool([FITS[0], robust])
