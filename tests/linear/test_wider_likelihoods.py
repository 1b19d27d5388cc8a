"""Scale, nominal and varying terms, strata and truncation against dense autograd, and theory."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchcpm
from tests.linear.wider_models import OPTIONS, DenseModel, fit_with, study
from tests.support import LINKS, close
from torchcpm import Censored

pytestmark = pytest.mark.filterwarnings(
    "ignore:offset. it is divided", "ignore:truncation. this averages"
)

SETS = [names for size in (1, 2, 5) for names in combinations(OPTIONS, size)]
CONTINUOUS = [("scale",), ("strata",), ("truncation",), ("scale", "strata", "truncation")]


@pytest.mark.parametrize("names", SETS, ids="+".join)
def test_combinations_match_a_dense_hessian(names, device):
    data = study()
    fit = fit_with(data, names, device=device)
    DenseModel(fit, data, names).check_fit(fit)


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("solver", ["newton", "lbfgs"])
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.slow
def test_everything_at_once(link, solver, device):
    data, more = study(), {"weights": "copies", "offset": "shift", "cluster": "id"}
    fit = fit_with(
        data, OPTIONS, "Censored(low, high)", link=link, solver=solver, device=device, **more
    )
    DenseModel(fit, data, OPTIONS, True, **more).check_fit(fit)


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("link", ["logit", "cloglog", "cauchit"])
@pytest.mark.parametrize("names", CONTINUOUS, ids="+".join)
def test_all_distinct_outcomes(names, link, device):
    data = study(200, levels=None)
    fit = fit_with(data, names, link=link, device=device)
    DenseModel(fit, data, names).check_fit(fit)


@pytest.mark.parametrize("names", [*combinations(OPTIONS, 1), tuple(OPTIONS)], ids="+".join)
def test_predictions_match_the_delta_method(names):
    data = study()
    fit, new = fit_with(data, names), data[data.site == "a"][:2]
    new = pd.concat([new, data[data.site == "b"][:2]])
    dense = DenseModel(fit, data, names)

    def cdf(theta):
        return torch.stack(
            [dense.cdf(theta, new, torch.full((4,), y).double()) for y in range(5)], 1
        )

    def mean(theta):
        return (1 - cdf(theta)).sum(1)

    dense.check(fit.cdf(new, [1, 2, 3, 4]), lambda theta: cdf(theta)[:, 1:].flatten())
    dense.check(fit.mean(new), mean)
    dense.check(fit.restricted_mean(new, 3), lambda theta: (1 - cdf(theta)[:, :3]).sum(1))
    dense.check(fit.contrast(new[:2], new[2:], "mean"), lambda t: mean(t)[:2] - mean(t)[2:])
    dense.check(
        fit.contrast(new[:2], new[2:], "exceedance", 2), lambda t: cdf(t)[2:, 2] - cdf(t)[:2, 2]
    )
    medians = fit.quantile(new, 0.5, method="discrete")
    close(medians["estimate"], (cdf(dense.theta) < 0.5).sum(1).double())
    assert ((medians.lower <= medians.estimate) & (medians.estimate <= medians.upper)).all()


def test_the_drift_is_in_the_marginal_cdf():
    data = study()
    fit = fit_with(data, ["varying"])
    h = np.array([(data.y <= level).mean() - 0.5 for level in range(1, 5)])
    close(DenseModel(fit, data, ["varying"]).h[0], h)


def test_a_varying_effect_of_full_degree_is_a_nominal_one():
    data = study()
    nominal = torchcpm.fit_formula("y ~ z", data, nominal="w")
    varying = torchcpm.fit_formula("y ~ z + w", data, varying="w", varying_df=3)
    close(varying.loglik, nominal.loglik)
    close(varying.varying_effect("w"), nominal.varying_effect("w"), 1e-6)
    close(nominal.varying_effect("w")["se"], nominal.coef_table(part="nominal")["se"])


@given(seed=st.integers(0, 10_000), link=st.sampled_from(["logit", "cloglog"]))
def test_delayed_entry_alone_is_the_product_limit_estimate(seed, link):
    random = np.random.default_rng(seed)
    entry = np.where(np.arange(80) < 30, 0, random.integers(0, 4, 80))
    time, event = entry + random.integers(1, 9, 80), random.random(80) < 0.7
    fit = torchcpm.fit(None, Censored.from_events(time, event), link, truncation=(entry, None))
    times = np.unique(time[event])[:-1]
    risk = ((entry[:, None] < times) & (time[:, None] >= times)).sum(0)
    deaths = (event[:, None] & (time[:, None] == times)).sum(0)
    survival = np.cumprod(1 - deaths / risk)
    found = fit.exceedance(np.empty((1, 0)), times)
    close(found["estimate"], survival, 1e-6)
    close(found["se"], survival * np.sqrt(np.cumsum(deaths / risk / (risk - deaths))), 1e-6)


def test_right_truncation_mirrors_delayed_entry():
    data = study(301, levels=None).assign(minus=lambda d: -d.y, exit=lambda d: -d.entry)
    late = torchcpm.fit_formula("y ~ x", data, "cloglog", truncation=("entry", None))
    early = torchcpm.fit_formula("minus ~ x", data, "loglog", truncation=(None, "exit"))
    close(early.beta, -late.beta), close(early.se, late.se), close(early.loglik, late.loglik)


@pytest.mark.filterwarnings("ignore:Some mass is known only")
@pytest.mark.parametrize("outcome", ["y", "Censored(low, high)"])
@pytest.mark.parametrize("levels", [5, None])
def test_strata_with_every_term_interacted_are_separate_fits(outcome, levels):
    data = study(300, levels=levels).assign(a=lambda d: d.site == "a", b=lambda d: d.site == "b")
    both = torchcpm.fit_formula(f"{outcome} ~ I(x * a) + I(x * b)", data, strata="site")
    apart = [torchcpm.fit_formula(f"{outcome} ~ x", data[data[site]]) for site in "ab"]
    close(both.loglik, sum(each.loglik for each in apart))
    close(both.aic, sum(each.aic for each in apart))
    close(both.cov, torch.block_diag(*(each.cov for each in apart)), 1e-6)
    for site, own in zip("ab", apart, strict=True):
        rows = data[data[site]][:3]
        for name, at in (("cdf", [2, 3]), ("quantile", [0.3, 0.6]), ("restricted_mean", 3)):
            more = {"method": "discrete"} if name == "quantile" and levels else {}
            close(getattr(both, name)(rows, at, **more), getattr(own, name)(rows, at, **more), 1e-5)
        close(both.residuals()[data[site]], own.residuals(), 1e-6)
        close(both.stratum_head(site).cutpoints, own.head.cutpoints, 1e-5)


def test_a_scale_fits_head_gives_its_likelihood():
    data = study(200, levels=None)
    fit = fit_with(data, ["scale"])
    gamma = fit.coef_table(part="scale")["estimate"].to_numpy()
    eta = np.c_[data[["x", "z"]] @ fit.beta.numpy(), data[["u", "x"]] @ gamma]
    assert fit.head.conditioning == "scale"
    close(fit.head.nll(torch.tensor(eta), torch.tensor(data.y), reduction="sum"), -fit.loglik)


def test_no_answer_depends_on_order_coding_or_the_weights_scale():
    data = study().assign(weight=lambda d: d.copies / 3.7)
    other = data.sample(frac=1, random_state=0).assign(
        site=lambda d: d.site.map({"a": 9, "b": 2}),
        w=lambda d: 1 - d.w,
        u=lambda d: 100 - 3 * d.u,
        x=lambda d: d.x + 50,
        weight=lambda d: 1000.1 * d.weight,
        entry=lambda d: d.entry + 0.5,
        exit=lambda d: d.exit + 0.5,
    )
    one, two = (fit_with(each, OPTIONS, weights="weight", robust=True) for each in (data, other))
    close(one.cdf(data[:4], [1, 3]), two.cdf(other.loc[range(4)], [1, 3]), 1e-6)
    close(one.anova(), two.anova(), 1e-5)
    close(one.residuals(), two.residuals().sort_index(), 1e-6)


def test_weights_are_copies():
    data = study(400)
    weighted = fit_with(data, OPTIONS, weights="copies")
    copied = fit_with(data.loc[data.index.repeat(data.copies)], OPTIONS)
    close(weighted.loglik, copied.loglik)
    close(weighted.functionals(stratum="a")[1], copied.functionals(stratum="a")[1], 1e-6)


@pytest.mark.parametrize("name", ["scale", "nominal", "varying"])
def test_tests_of_the_further_terms(name):
    data = study(3000)
    larger = fit_with(data, [name, "strata", "truncation"])
    smaller = fit_with(data, ["strata", "truncation"])
    test = larger.lr_test(smaller)
    close(test["chi2"], 2 * (larger.loglik - smaller.loglik))
    assert test["df"] == len(larger.coef_table(part=name))
    wald, ratio = larger.anova(), larger.anova("lr")
    assert (wald["df"] == ratio["df"]).all()
    np.testing.assert_allclose(wald["chi2"], ratio["chi2"], rtol=0.15, atol=0.3)
    empty = torchcpm.fit_formula("y ~ 1", data, strata="site", truncation=OPTIONS["truncation"])
    close(ratio["chi2"]["TOTAL"], 2 * (larger.loglik - empty.loglik), 1e-6)
