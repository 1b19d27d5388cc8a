import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.support import LINKS, close, simulate
from torchcpm import Censored

X, Y = (part.numpy() for part in simulate(60))


def spoilt(values, replacement):
    values = values.astype(float)
    values[[3, 7]] = replacement
    return values


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": spoilt(Y, np.nan)}, "y has 2 missing"),
        ({"y": spoilt(Y, np.inf)}, "y has 2 missing"),
        ({"y": pd.array(spoilt(Y, np.nan), dtype="Float64")}, "y has 2 missing"),
        ({"X": spoilt(X, np.nan)}, "X has 4 missing.*'x1', 'x2'"),
        ({"X": spoilt(X, -np.inf)}, "X has 4 missing"),
        ({"weights": spoilt(Y, np.nan)}, "weights has 2 missing"),
        ({"weights": spoilt(Y, -1)}, "weights has 2 negative"),
        ({"weights": Y * 0}, "weights: all 60 are zero"),
        ({"offset": spoilt(Y, np.inf)}, "offset has 2 missing"),
        ({"cluster": spoilt(Y, np.nan)}, "cluster has 2 missing"),
        ({"cluster": Y * 0}, "only 1 cluster"),
        ({"y": Y[:50]}, "y has length 50, but there are 60 rows"),
        ({"weights": Y[:50]}, "weights has length 50"),
        ({"X": X[:0], "y": Y[:0]}, "y has 0 rows"),
        ({"y": Y * 0}, "only 1 level"),
        ({"y": X}, "y has shape"),
        ({"bounds": (2, 2)}, "L < U"),
        ({"bounds": (np.nan, 2)}, "bounds holds"),
        ({"bounds": 3}, "pair"),
        ({"bounds": (1e8, 1e9)}, "censor all 60 rows"),
        ({"bounds": (1, 1 + 1e-9)}, "censor all 60 rows"),
        ({"y": Censored(Y, np.inf)}, "60 rows are censored"),
        ({"y": ["low", "high"] * 30}, "y has 60 text values.*ordered=True"),
        ({"y": pd.Categorical(["low", "high"] * 30)}, "unordered"),
        ({"X": pd.DataFrame({"sex": ["f", "m"] * 30})}, "'sex' is not numeric.*fit_formula"),
        ({"X": np.c_[X, np.full(60, 0.1)]}, "'x3' is constant.*A is the model's intercept"),
        ({"X": np.c_[X, 1 - X[:, 0]]}, "'x1', 'x3' are collinear.*intercept"),
        ({"X": np.c_[X, X @ [0.3, 7]].astype("float32")}, "'x1', 'x2', 'x3' are collinear"),
        ({"X": np.zeros((60, 6000))}, "the limit is 5,000"),
        ({"X": pd.DataFrame(X), "y": pd.Series(Y)[::-1]}, "another order"),
        ({"solver": "adam"}, "solver"),
        ({"ridge": -1}, "ridge"),
        ({"device": "mps"}, "MPS"),
        ({"device": "cuda:99"}, "unavailable"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        torchcpm.fit(**{"X": X, "y": Y, **arguments})


def separated_cases():
    noise = np.random.default_rng(0).normal(size=60)
    yield "complete", pd.DataFrame({"dose": [0, 0, 0, 1, 1, 1]}), np.arange(1, 7), ["dose"]
    yield "one row", pd.DataFrame({"b": X[:, 1], "rare": Y.max() == Y}), Y, ["rare"]
    ties = np.minimum(Y.round(), 3)
    yield "partial", pd.DataFrame({"b": X[:, 1], "rare": (ties == 3) & (noise > 0)}), ties, ["rare"]
    yield "joint", pd.DataFrame({"u": Y, "v": noise}), Y / 5 + noise > 1, ["u", "v"]


@pytest.mark.parametrize("solver", ["newton", "lbfgs"])
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("case", list(separated_cases()), ids=lambda case: case[0])
@pytest.mark.filterwarnings("ignore:The outcome has too many ties")
@pytest.mark.slow
def test_separation_is_named_and_gets_no_errors(case, link, solver, device):
    _, frame, y, culprits = case
    named = ", ".join(map(repr, culprits))
    with pytest.warns(torchcpm.ConvergenceWarning, match=f"Separation: {named} orders"):
        fit = torchcpm.fit(frame, y, link, solver=solver, device=device)
    assert not fit.converged and fit.se.isnan().all() and "NOT CONVERGED" in fit.summary()
    for table in (fit.quantile(frame[:1]), fit.mean(frame[:1]), fit.cdf(frame[:1], 1)):
        assert table["lower"].isna().all()


@pytest.mark.parametrize("solver", ["newton", "lbfgs"])
@pytest.mark.parametrize(
    "change",
    [
        lambda X, y: (X + np.array([2019, 0]), y),
        lambda X, y: (X * [1, 86400] + [0, 1.7e9], y),
        lambda X, y: (X * [1e6, 1e-6], y),
        lambda X, y: (X, y * 1e-12),
        lambda X, y: (X, y.argsort().argsort() + 2**60),
    ],
)
def test_scale_and_location_leave_z_statistics_alone(change, solver):
    tame = torchcpm.fit(X, Y)
    wild_X, wild_y = change(X, Y)
    wild = torchcpm.fit(wild_X, wild_y, solver=solver)
    close(wild.coef_table()["z"], tame.coef_table()["z"], 1e-6)
    close(wild.cdf(wild_X[:3], wild_y[:2])["upper"], tame.cdf(X[:3], Y[:2])["upper"], 1e-6)


def test_a_polynomial_in_calendar_years_equals_the_centred_one():
    t = (X[:, 1] * 5).round()
    raw, centred = (torchcpm.fit(np.c_[u, u**2], Y) for u in (t + 2015, t))
    close(raw.coef_table()["z"].iloc[1], centred.coef_table()["z"].iloc[1], 1e-6)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "hold",
    [
        lambda values: values[::-1].copy()[::-1],
        read_only,
        np.asfortranarray,
        lambda values: values.astype(">f8"),
        lambda values: values.astype(object),
        lambda values: values.tolist(),
        lambda values: pd.DataFrame(values).convert_dtypes(),
        lambda values: pd.DataFrame(values).convert_dtypes(dtype_backend="pyarrow"),
        lambda values: torch.tensor(values, requires_grad=True),
    ],
)
def test_any_container_works_and_is_left_unchanged(hold):
    held = [hold(values) for values in (X, Y, Y + 1, Y / 9)]
    fit = torchcpm.fit(*held[:2], weights=held[2], offset=held[3], bounds=(0.5, 5))
    close(fit.cov, torchcpm.fit(X, Y, weights=Y + 1, offset=Y / 9, bounds=(0.5, 5)).cov)
    assert not fit.beta.requires_grad
    for after, before in zip(held, (X, Y, Y + 1, Y / 9), strict=True):
        after = after.detach() if isinstance(after, torch.Tensor) else after
        close(np.asarray(after, dtype=float).reshape(before.shape), before, 0)


def test_booleans_are_zero_and_one():
    close(torchcpm.fit(X > 0, Y > 1).beta, torchcpm.fit((X > 0) * 1.0, (Y > 1) * 1).beta)


def test_ordered_categories_keep_their_order_and_labels():
    names = ["none", "mild", "unused", "moderate", "severe"]
    codes = np.array([0, 1, 3, 4])[np.digitize(Y, [0.5, 2, 5])]
    fit = torchcpm.fit(X, pd.Categorical.from_codes(codes, names, ordered=True))
    plain = torchcpm.fit(X, codes)
    close(fit.beta, plain.beta)
    assert fit.transformation()["y"].tolist() == ["none", "mild", "moderate"]
    close(fit.cdf(X[:2], ["mild", "unused"])["estimate"], plain.cdf(X[:2], [1, 2])["estimate"])
    assert fit.quantile(X[:1], [0.001, 0.999])["estimate"].tolist() == ["none", "severe"]
    assert "none < mild < moderate < severe" in fit.summary()
    with pytest.raises(ValueError, match="no mean"):
        fit.mean(X)
    with pytest.raises(ValueError, match="'awful' is not a category"):
        fit.cdf(X, "awful")


def test_new_columns_are_matched_by_name():
    frame = pd.DataFrame(X, columns=["a", "b"])
    fit = torchcpm.fit(frame, Y)
    assert fit.mean(frame.assign(extra="x")[["extra", "b", "a"]]).equals(fit.mean(frame))
    with pytest.raises(ValueError, match="no column 'b'"):
        fit.mean(frame[["a"]])
    with pytest.raises(ValueError, match=r"missing.*'b'"):
        fit.mean(frame.assign(b=np.nan))
