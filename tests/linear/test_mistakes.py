"""A slip gets a prompt answer that names it, and a choice in the formula is respected."""

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from hypothesis import given
from hypothesis import strategies as st

import torchcpm
from tests.support import close
from torchcpm.linear.design.syntax import most_terms

random = np.random.default_rng(0)
DATA = pd.DataFrame(random.normal(size=(600, 30)), columns=[f"v{i}" for i in range(30)]).assign(
    y=random.lognormal(size=600).round(2),
    subject=[f"S{i // 10}" for i in range(600)],
    arm=["placebo", "low", "high"] * 200,
    dose=[5, 1, 2] * 200,
)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("v0 + (subject | arm)", "after the bar"),
        ("rcs(v0, 5000)", "limit for a spline"),
        ("rcs(v0, 10**4)", "at most 200 knots"),
        ("bs(v0, df=5000)", "limit for a spline"),
        ("poly(v0, 5000)", "limit for a spline"),
        (" * ".join(f"v{i}" for i in range(30)), "multiplies out"),
        ("(.)**9", "multiplies out"),
        ("v0 + strata(arm)", "strata="),
        ("v0 + cluster(subject)", "cluster="),
    ],
)
def test_it_is_refused_before_the_work(terms, message):
    with pytest.raises(ValueError, match=message):
        torchcpm.fit_formula(f"y ~ {terms}", DATA)


operands = st.recursive(
    st.sampled_from(["a", "b", "c", "log(d * 2)", "`e * f`"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", " * ", ":"]), inner).map("".join),
        inner.map("({})".format),
        inner.map("({})**2".format),
    ),
    max_leaves=6,
)


@given(operands)
def test_the_count_of_terms_is_never_too_low(text):
    assert most_terms(text, 0) >= len(Formula(text)) - 1


@pytest.mark.parametrize(
    ("term", "reference"),
    [
        ("arm", "high"),
        ("C(arm, contr.treatment('placebo'))", "placebo"),
        ("C(arm, levels=['low', 'placebo', 'high'])", "low"),
        ("C(arm, contr.SAS())", "placebo"),
        ("C(arm, contr.treatment('placebo')) * v0", "placebo"),
        ("C(dose, contr.treatment(2))", 2),
    ],
)
def test_effects_use_the_formulas_reference(term, reference):
    fit = torchcpm.fit_formula(f"y ~ {term}", DATA)
    table = fit.effects(at={"v0": 0} if "v0" in term else None)[:2]
    assert set(table["from"]) == {reference}
    close(np.log(table["estimate"]), fit.beta[:2])


def test_an_interaction_that_an_empty_cell_leaves_no_column_is_left_out():
    rows = DATA[:120].assign(a=list("ppq") * 40, b=list("uvv") * 40)
    crossed, added = (torchcpm.fit_formula(f"y ~ a {sign} b", rows) for sign in "*+")
    close(crossed.anova(), added.anova())
    assert "a[T.q]:b[T.v]" in crossed.summary()
    with pytest.raises(ValueError, match="no fitted row had"):
        crossed.cdf({"a": "q", "b": "u"}, 1)
