"""Tests and ratios that respect how terms contain one another, and designs with idle columns."""

import numpy as np
import pandas as pd
import pytest

import torchcpm
from tests.support import close

RANDOM = np.random.default_rng(0)
ROWS = np.arange(240)
DATA = pd.DataFrame({"x": RANDOM.uniform(20, 80, 240), "v": ROWS % 2, "k": ROWS % 3})
DATA["y"] = 0.05 * (DATA["x"] - 50) * DATA["v"] + RANDOM.logistic(size=240)
DATA["g"], DATA["h"] = DATA["k"].map(dict(enumerate("abc"))), RANDOM.choice(list("pqr"), 240)
BASES = ["rcs(x, 4)", "bs(x, df=4)", "cr(x, df=4)", "poly(x, 3)", "scale(x)", "x + I(x**2)"]


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("test", ["wald", "lr"])
def test_no_test_depends_on_the_coding(basis, test):
    codings = [DATA["v"], 1 - DATA["v"], 7 * DATA["v"] - 2, DATA["v"].map({0: "m", 1: "f"})]
    fits = [torchcpm.fit_formula(f"y ~ {basis} + v + x:v", DATA.assign(v=v)) for v in codings]
    fits.append(torchcpm.fit_formula(f"y ~ {basis} + v + I(x * v)", DATA))
    fits.append(torchcpm.fit_formula(f"y ~ {basis} + v + x:v", DATA.assign(x=DATA["x"] - 40)))
    tables = [fit.anova(test) for fit in fits]
    for table in tables[1:]:
        close(table.sort_values("chi2"), tables[0].sort_values("chi2"), 1e-5)
    if test == "lr":
        close(tables[0].iloc[0], fits[0].lr_test(torchcpm.fit_formula("y ~ v", DATA)))


def test_a_spline_keeps_its_own_nonlinear_line():
    fit = torchcpm.fit_formula("y ~ rcs(x, 4) + g + x:g", DATA)
    straight = torchcpm.fit_formula("y ~ x * g", DATA)
    close(fit.anova("lr").loc["rcs(x, 4) nonlinear"], fit.lr_test(straight))
    assert fit.anova()["df"].tolist() == [5, 2, 4, 2, 2, 2, 7]


def ratios(formula, link="logit"):
    fit = torchcpm.fit_formula(formula, DATA, link)
    lines = fit.summary().splitlines()
    cells = {
        n: next(t for t in lines if t.startswith(f"{n} "))[len(n) :].split() for n in fit.names
    }
    return fit, {name: list(map(float, each[6:])) for name, each in cells.items() if each[6:]}


@pytest.mark.parametrize(
    ("terms", "shown"),
    [
        *((f"{basis} + v", ["v"]) for basis in BASES if basis != "scale(x)"),
        ("x * v + g", ["g[T.b]", "g[T.c]"]),
        ("x + v + I(x * v)", []),
        ("x + v + k + I(v / x)", ["k"]),
        ("log(x) + C(g, contr.helmert)", ["log(x)"]),
    ],
)
def test_only_a_ratio_that_means_something_is_shown(terms, shown):
    assert list(ratios(f"y ~ {terms}")[1]) == shown


@pytest.mark.parametrize(("link", "sign"), [("logit", 1), ("cloglog", -1)])
def test_a_ratios_interval_is_on_its_own_scale(link, sign):
    fit, found = ratios("y ~ x + v", link)
    estimate, *limits = np.exp(sign * fit.coef_table().loc["v", ["estimate", "lower", "upper"]])
    close(found["v"], [estimate, *sorted(limits)], 1e-3)


def test_a_basis_that_sums_to_one_is_the_constrained_basis(tmp_path):
    torchcpm.fit_formula("y ~ cr(x, df=4)", DATA).save(tmp_path / "fit")
    fit, new = torchcpm.load(tmp_path / "fit"), {"x": [0, 50, 120]}
    same = torchcpm.fit_formula("y ~ cr(x, df=3, constraints='center')", DATA)
    close(fit.quantile(new), same.quantile(new), 1e-6)
    assert len(fit.names) == 3 and "Left out" in fit.summary()


@pytest.mark.parametrize("empty", ["ap", "bp", "cr"])
@pytest.mark.parametrize("ridge", [0, 1e-9])
def test_an_interaction_with_an_empty_cell_fits_and_does_not_predict_it(empty, ridge):
    data = DATA.assign(cell=DATA["g"] + DATA["h"]).query("cell != @empty")
    fit = torchcpm.fit_formula("y ~ g * h", data, ridge=ridge)
    cells = torchcpm.fit_formula("y ~ cell", data)
    close(fit.mean(data[:30])["estimate"], cells.mean(data[:30])["estimate"], 1e-5)
    if not ridge:
        close(fit.anova("lr").loc["g:h"], cells.lr_test(torchcpm.fit_formula("y ~ g + h", data)))
        with pytest.raises(ValueError, match=f"no fitted row had.*'{empty[0]}'.*'{empty[1]}'"):
            fit.mean({"g": empty[0], "h": empty[1]})
        ax = torchcpm.plots.effect(fit, "g", "mean", by="h")
        assert sum(np.isnan(line.get_ydata()).sum() for line in ax.lines) == 1


def test_what_cannot_fit_is_refused_in_the_formulas_own_terms():
    with pytest.raises(ValueError, match=r"v:w adds nothing.*remove the term"):
        torchcpm.fit_formula("y ~ v * w", DATA.assign(w=DATA["v"] * (DATA["k"] > 0)))
    with pytest.raises(ValueError, match=r"terms 'g', 'k' are collinear.*Remove one"):
        torchcpm.fit_formula("y ~ x + g + k", DATA)
    with pytest.raises(ValueError, match="Ask for 3 at most"):
        torchcpm.fit_formula("y ~ rcs(k, 4)", DATA.assign(k=DATA["k"] * (ROWS < 60)))


@pytest.mark.parametrize("knots", [3, 4, 5])
@pytest.mark.parametrize("share", [0.4, 0.6, 0.95])
@pytest.mark.parametrize("clump", [0, 50, 100])
def test_a_spline_of_a_clumped_predictor_fits(knots, share, clump):
    data = DATA.assign(x=DATA["x"].mask(240 * share > ROWS, clump))
    fit = torchcpm.fit_formula(f"y ~ rcs(x, {knots})", data)
    assert fit.converged and len(fit.names) == knots - 1
    close(fit.beta, torchcpm.fit_formula(f"y ~ rcs(x, {knots})", data[::-1]).beta, 1e-5)


@pytest.mark.parametrize(
    "terms",
    [
        "log(x) + v + np.log(x):v",
        "x + v + np.multiply(x, v)",
        "I(x > 50) + v + I(np.where(x > 50, v, 0))",
    ],
)
def test_an_interaction_is_recognised_however_it_is_spelt(terms):
    tables = [
        torchcpm.fit_formula(f"y ~ {terms}", DATA.assign(v=DATA["v"] + s)).anova() for s in (0, 10)
    ]
    close(*tables, 1e-5)
