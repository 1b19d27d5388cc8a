import numpy as np
import pandas as pd
import pytest

import torchcpm
from tests.support import close, simulate
from torchcpm.linear.design.rcs import rcs


@pytest.fixture
def data():
    X, y = simulate(150)
    return pd.DataFrame(
        {
            "y": y,
            "x": X[:, 1],
            "g": ["b", "c", "a"] * 50,
            "code": np.arange(150) % 4,
            "on": X[:, 0] > 0,
        }
    )


@pytest.mark.parametrize("intercept", ["", "0 + ", "1 + "])
def test_categories_and_interactions_equal_a_matrix_built_by_hand(data, intercept):
    b, c = data["g"] == "b", data["g"] == "c"
    X = np.c_[data["x"], b, c, data["x"] * b, data["x"] * c]
    fit = torchcpm.fit_formula(f"y ~ {intercept}x * g", data)
    close(fit.cov, torchcpm.fit(X, data["y"]).cov)
    assert fit.names == ["x", "g[T.b]", "g[T.c]", "x:g[T.b]", "x:g[T.c]"]


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_rows_with_missing_values_are_dropped_and_counted(data, backend):
    gappy = data.convert_dtypes(dtype_backend=backend).assign(unused=None).set_axis([7] * 150)
    for row, column in enumerate(["y", "x", "g", "on", "code"]):
        gappy.iloc[row, gappy.columns.get_loc(column)] = None
    formula = "y ~ rcs(x, 3) + g + on + C(code)"
    fit = torchcpm.fit_formula(formula, gappy)
    assert (fit.n, fit.n_dropped) == (145, 5) and "5 dropped" in fit.summary()
    assert fit.coef_table().equals(torchcpm.fit_formula(formula, data[5:]).coef_table())


def test_the_spline_basis_equals_rs():
    # Hmisc::rcspline.eval(c(1, 2.5, 7, 12), knots = c(2, 4, 6, 10), inclx = TRUE)
    basis = rcs([1, 2.5, 7, 12], [2, 4, 6, 10])
    close(basis["nonlinear1"], [0, 0.001953125, 1.921875, 9])
    close(basis["nonlinear2"], [0, 0, 0.3984375, 3])


def test_knots_are_harrells_and_are_remembered(data):
    knots = np.quantile(data["x"], [0.05, 0.35, 0.65, 0.95]).tolist()
    fit = torchcpm.fit_formula("y ~ rcs(x, 4)", data)
    close(fit.beta, torchcpm.fit_formula(f"y ~ rcs(x, knots={knots})", data).beta)
    close(fit.mean(data[:1]), fit.mean(data)[:1])
    fit._model.parts.location.design.state.clear()
    with pytest.raises(ValueError, match="learnt is missing"):
        fit.mean(data)


def test_weights_move_the_knots_as_repeated_rows_do(data):
    weighted = torchcpm.fit_formula("y ~ rcs(x, 5)", data, weights="code")
    close(
        weighted.beta,
        torchcpm.fit_formula("y ~ rcs(x, 5)", data.loc[data.index.repeat(data["code"])]).beta,
    )


def test_unused_categories_own_order_spaces_and_functions(data):
    data["my group"] = pd.Categorical(data["g"], ["c", "z", "a", "b"])
    data["scale"] = data["x"] + 9
    fit = torchcpm.fit_formula(
        "log(y) ~ `my group` + half(scale)", data, context={"half": lambda v: v / 2}
    )
    assert fit.names == ["my group[T.a]", "my group[T.b]", "half(scale)"]
    assert len(fit.mean({"my group": "b", "scale": 9})) == 1


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ("CD4 #", "CD4 %"),
        ("dose mg", "dose_mg"),
        ("\u00b5g", "m\u00b2"),
        ("class", "wt.kg"),
        ("it's", 'a"b'),
    ],
)
def test_any_column_name_works_inside_a_call(data, a, b, tmp_path):
    data = data.assign(a=data["x"], b=np.sin(np.arange(150)) * 9)
    template = "y ~ rcs({0}, 3) + rcs({1}, 3) + g + {0}:{1} + I({0} * {1}**2)"
    plain = torchcpm.fit_formula(template.format("a", "b"), data)
    renamed = data.rename(columns={"a": a, "b": b})
    torchcpm.fit_formula(template.format(f"`{a}`", f"`{b}`"), renamed).save(tmp_path / "fit")
    fit = torchcpm.load(tmp_path / "fit")
    close(fit.mean(renamed[:3]), plain.mean(data[:3]))
    close(fit.anova(), plain.anova())
    assert fit.names[0] == f"rcs(`{a}`, 3)[linear]" and f"{a}:{b}" in fit.names


def test_names_with_dots_need_no_backticks(data):
    data = data[["y", "x", "g"]].set_axis(["y.1", "wt.kg", "class"], axis=1)
    fit = torchcpm.fit_formula("log(y.1) ~ abs(wt.kg) + C(class) + I(Q('wt.kg')**2)", data)
    assert fit.names[:2] == ["abs(`wt.kg`)", "C(`class`)[T.b]"]
    assert torchcpm.fit_formula("y.1 ~ .", data).names == ["wt.kg", "class[T.b]", "class[T.c]"]


def test_flags_and_numeric_categories_behave_as_they_do_in_pandas(data):
    data["k"] = pd.Categorical(data["code"])
    fit = torchcpm.fit_formula("y ~ I(~on) + I(on & (k == 2)) + C(k, contr.treatment(3))", data)
    X = np.c_[
        ~data["on"], data["on"] & (data["code"] == 2), pd.get_dummies(data["code"])[[0, 1, 2]]
    ]
    close(fit.beta, torchcpm.fit(X, data["y"]).beta)
    assert len(fit.mean(fit.typical_rows(k=[1.0, 2]))) == 2


@pytest.mark.parametrize("term", ["I(x - np.mean(x))", "I(x > x.median())", "I(x / x.max())"])
def test_a_term_that_pools_rows_fits_but_does_not_predict(data, term):
    fit = torchcpm.fit_formula(f"y ~ {term}", data)
    with pytest.raises(ValueError, match=r"depends on the other rows.*center"):
        fit.mean(data[:2])


def test_flags_add_up_categories_compare_and_columns_may_share_a_transforms_name(data, tmp_path):
    data = data.assign(
        C=data["x"], scale=data["x"] ** 2, o=pd.Categorical(data["g"], [*"cba"], True)
    )
    formula = "y ~ C + scale(scale) + I((x > 0) + (code > 1)) + C(o >= 'b')"
    torchcpm.fit_formula(formula, data).save(tmp_path / "fit")
    z = (data["scale"] - data["scale"].mean()) / data["scale"].std()
    X = np.c_[data["x"], z, 1 * (data["x"] > 0) + (data["code"] > 1), data["g"] != "c"]
    fit, plain = torchcpm.load(tmp_path / "fit"), torchcpm.fit(X, data["y"])
    close(fit.beta, plain.beta)
    close(fit.mean(data[:3]), plain.mean(X[:3]))
    assert fit.names[:3] == ["C", "scale(scale)", "I((x > 0) + (code > 1))"]


def test_a_blank_end_is_not_dropped_with_its_censored_row(data):
    data["high"] = data["y"].mask(data["y"] > 9)
    with pytest.raises(ValueError, match=r"One end.*inf"):
        torchcpm.fit_formula("Censored(y, high) ~ x", data)


def test_an_outcome_of_small_integers_does_not_overflow(data):
    data["a"] = (data["y"].rank() + 50).astype("uint8")
    close(
        torchcpm.fit_formula("I(a * a - 9000) ~ x", data).beta,
        torchcpm.fit_formula("y ~ x", data).beta,
    )


@pytest.mark.parametrize("twin", ["A", "a.", " a", "\uff41"])
def test_categories_that_are_nearly_alike_are_pointed_out(data, twin):
    with pytest.warns(UserWarning, match=f"{twin!r}.*kept apart"):
        torchcpm.fit_formula("y ~ g", data.replace({"g": {"b": twin}}))


def test_censored_outcomes(data):
    data["seen"], data["lab"] = (
        data["code"] > 0,
        data["y"].map(lambda y: "<1" if y < 1 else repr(y)),
    )
    events = torchcpm.Censored.from_events(data["y"], data["seen"])
    close(
        torchcpm.fit_formula("Censored.from_events(y, seen) ~ x", data).beta,
        torchcpm.fit(data["x"], events).beta,
    )
    close(
        torchcpm.fit_formula("lab ~ x", data).beta,
        torchcpm.fit_formula("y ~ x", data, bounds=(1, None)).beta,
    )


def test_an_offset_column_is_read_from_new_data(data):
    fit = torchcpm.fit_formula("y ~ g", data, offset="x")
    assert fit.mean(data[:3]).equals(fit.mean(data[["g"]][:3], offset=data["x"][:3]))
    with pytest.raises(ValueError, match="another order"):
        fit.mean(data[:3], offset=data["x"][2::-1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(columns="x"), "no column 'x'"),
        (lambda d: d.assign(g="new"), "'g' has the unseen category 'new'"),
        (lambda d: d.assign(code=9), r"C\(code\).*unseen category 9"),
        (lambda d: d.assign(g=[None, "a"]), "missing values in column 'g'"),
        (lambda d: d.assign(x=["1", "n/k"]), "'n/k' in row 1"),
        (lambda d: d.assign(x=-99), r"log\(x \+ 9\)"),
        (lambda d: d.to_numpy(), "DataFrame"),
    ],
)
def test_bad_new_data_is_named(data, change, message):
    fit = torchcpm.fit_formula("y ~ log(x + 9) + g + C(code)", data)
    with pytest.raises(ValueError, match=message):
        fit.mean(change(data[:2]))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ xx", "no column 'xx'.*Did you mean 'x'"),
        ("y ~ x +", "cannot be read"),
        ("x + g", "one outcome"),
        ("y + x ~ g", "one outcome"),
        ("g ~ x", "no order"),
        ("y ~ log(x)", r"missing \(NaN\).*log\(x\)"),
        ("y ~ nope(x)", "context="),
        ("y ~ rcs(on, 4)", "distinct knots"),
        ("y ~ g + offset(x)", "offset="),
        ("y ~ C(x)", "150 categories.*like an ID"),
        ("y ~ name", "150 categories"),
        ("y ~ C(many):C(more)", "the limit is 5,000"),
        ("y ~ typo", "'oops' in row 4"),
        ("log(typo) ~ x", "'oops' in row 4"),
        ("y ~ share", "look like numbers"),
        ("y ~ day", "look like numbers or dates"),
        ("y ~ traces", "'<0.1'"),
        ("y ~ factor(g)", r"Write C\(x\)"),
        ("y ~ C(np.floor(log(x)))", "missing values in column 'C"),
        ("y ~ C(code, levels=[1, 2])", "unseen category 0, 3"),
        ("y ~ I(code^2) + C(code):x", r"Write \*\*"),
        ("y ~ np.where(x > 0, 'a', 'b')", "gives text"),
        ("y ~ same", "one category.*intercept"),
        ("y ~ when", "dates"),
    ],
)
def test_bad_formulas_and_columns_are_named(data, formula, message):
    rows = np.arange(150)
    data = data.assign(name=[f"p{i}" for i in rows], many=rows % 100, more=rows % 99, same="s")
    data["typo"] = data["x"].astype(object).mask(rows == 4, "oops")
    data["share"], data["day"] = (
        [f"{i % 30}%" for i in rows],
        [f"2020-01-{i % 28 + 1:02}" for i in rows],
    )
    data["traces"] = np.where(rows < 140, "<0.1", rows.astype(str))
    data["when"] = pd.date_range("2020", periods=150)
    with pytest.raises(ValueError, match=message):
        torchcpm.fit_formula(formula, data)
