"""Every pair of options, asked every question: whole, reloaded, without rows and binned.

These properties need no reference. What is refused must be just what the table of refusals says.
"""

import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.linear.contract import CASES, DATA, NEW, A, B, fit_with, questions
from tests.support import ROOT, close
from torchcpm.linear import refusals
from torchcpm.linear.design import FormulaDesign

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# What the table calls each option, and the questions that it may refuse.
OPTION_SUBJECTS = {
    "cluster": "cluster=",
    "jackknife": "cluster=",
    "sampling": "robust=True",
    "survey": "survey=",
    "truncation": "truncation=",
    "lbfgs": "solver='lbfgs'",
}
FEATURES = {
    "random": "random effects",
    **dict.fromkeys(["sampling", "cluster", "jackknife", "survey"], "robust errors"),
}
QUESTION_SUBJECTS = {
    "trimmed mean": refusals.MEAN,
    "contrast of means": refusals.MEAN,
    "average": refusals.OWN_AVERAGE,
    "average contrast": refusals.OWN_AVERAGE,
    "residuals": "residuals()",
    "likelihood ratios": refusals.LR_TEST,
    "parallel slopes": "parallel_slopes()",
    "validate": "validate()",
}


MATRICES = {}


@pytest.fixture
def _remembered_matrices(names, monkeypatch):
    """Building the same few rows' columns is half the work, so only single options repeat it."""
    build = FormulaDesign.matrix

    def matrix(design, new, name="new"):
        if not (isinstance(new, pd.DataFrame) and set(design.variables) <= set(new)):
            return build(design, new, name)
        key = repr(design), *(tuple(new[each].tolist()) for each in design.variables)
        if key not in MATRICES:
            MATRICES[key] = build(design, new, name)
        return MATRICES[key].clone()

    if len(names) > 1:
        monkeypatch.setattr(FormulaDesign, "matrix", matrix)


def answers(fit, features, skipped=()):
    found = {}
    for name, question in questions(fit).items():
        if name in skipped:
            continue
        if reason := refusals.why_refused(QUESTION_SUBJECTS.get(name, name), features):
            with pytest.raises(ValueError) as refused:
                question()
            assert str(refused.value) == reason
        else:
            found[name] = question()
    return found


def codes(fit, values):
    return np.array([fit.labels.index(v) for v in values] if fit.labels else values, dtype=float)


def check_properties(fit, found):
    for name, table in found.items():
        if isinstance(table, pd.DataFrame) and {"estimate", "lower", "upper"} <= set(table):
            read = (lambda v: codes(fit, v)) if "q" in table else np.asarray
            low, middle, high = (read(table[each]) for each in ("lower", "estimate", "upper"))
            assert not (low > middle + 1e-9).any() and not (middle > high + 1e-9).any(), name
            assert not np.isnan([low, middle, high]).any() or "censored" in table, name
    close(found["probabilities"].groupby("row")["estimate"].sum(), np.ones(len(NEW)))
    close(found["cdf"]["estimate"], 1 - found["exceedance"]["estimate"])

    dist, y = fit.distribution(NEW), found["cdf"]["y"].unique().tolist()
    known = ~found["cdf"]["censored"]
    drawn = dist.cdf(torch.tensor(codes(fit, y))[:, None]).T.flatten()
    close(drawn[known.to_numpy().copy()], found["cdf"]["estimate"][known])
    close(dist.probs.sum(-1), np.ones(len(NEW)))
    median = dist.icdf(0.5)
    close(dist.from_latent(fit.link.icdf(torch.tensor(0.5).double())), median)
    close(dist.from_latent(dist.to_latent(median)), median)

    table = found["discrete quantile"]
    for line in table[~table["censored"]][:2].itertuples():
        masses = found["probabilities"].query(f"row == {line.row}")
        place = masses["y"].tolist().index(line.estimate)
        assert masses["estimate"][:place].sum() < line.q <= masses["estimate"][: place + 1].sum()

    close(
        found["contrast of cdf"]["estimate"],
        -np.diff([fit.cdf(r, y, None)["estimate"] for r in (A, B)], axis=0)[0],
    )
    if "contrast of means" in found:
        means = fit.trimmed_mean(pd.concat([A, B]), level=None)["estimate"]
        close(found["contrast of means"]["estimate"], means.iloc[0] - means.iloc[1])


def check_same(found, expected, tolerance=1e-7):
    for name in found.keys() - {"summary"}:
        tables = (pd.DataFrame(each[name]).reset_index(drop=True) for each in (found, expected))
        pd.testing.assert_frame_equal(*tables, rtol=tolerance, atol=tolerance, obj=name)


@pytest.mark.parametrize(
    "names",
    [pytest.param(names, marks=[pytest.mark.slow] * (len(names) > 1)) for names in CASES],
    ids="+".join,
)
@pytest.mark.usefixtures("_remembered_matrices")
def test_the_contract(names, tmp_path):
    features = {FEATURES.get(name, name) for name in names} | set(names)
    for name in names:
        if reason := refusals.why_refused(OPTION_SUBJECTS.get(name, name), features):
            with pytest.raises(ValueError) as refused:
                fit_with(names)
            assert str(refused.value) == reason
            return
    fit = fit_with(names)
    assert fit.converged
    whole = answers(fit, features)
    check_properties(fit, whole)

    def reopened(**how):
        fit.save(tmp_path / "fit", **how)
        return torchcpm.load(tmp_path / "fit")

    # These refit the model many times, so only the single options repeat them after reloading.
    refitting = ("validate", "likelihood ratios") if len(names) > 1 else ()
    reloaded = answers(reopened(), features, refitting)
    check_same(reloaded, whole)
    assert reloaded["summary"] == whole["summary"]
    check_same(answers(reopened(rows=False), features | {"no rows"}), whole)

    check_binned(reopened(rows=False, max_levels=5), whole)


def check_binned(coarse, whole):
    """An answer from bins is the unbinned one, or is flagged and has limits that cover it."""
    asked = questions(coarse)
    for name in ("cdf", "discrete quantile", "contrast of cdf", "ratio", "average of others"):
        found, expected = asked[name](), whole[name]
        if coarse.labels:
            check_same({name: found}, {name: expected})
            continue
        exact = ~found["censored"] & ~expected["censored"]
        close(found["estimate"][exact], expected["estimate"][exact])
        value = expected["estimate"].where(~expected["censored"])
        at_open_end = ("q" in found) & (found["upper"] == found["estimate"])
        assert not (found["lower"] > value + 1e-9).any(), name
        assert not (found["upper"] < value - 1e-9)[~at_open_end].any(), name
    check_same({name: asked[name]() for name in ("coefficients", "anova", "effects")}, whole)
    close(coarse.distribution(NEW).probs.sum(-1), np.ones(len(NEW)))
    with pytest.raises(ValueError, match="needs the rows"):
        coarse.residuals()


@pytest.mark.parametrize(
    "names", [each for each in CASES if len(each) == 2 and "copies" in each], ids="+".join
)
def test_weights_equal_copies(names):
    others = [name for name in names if name != "copies"]
    repeated = DATA.loc[DATA.index.repeat(DATA["copies"])].reset_index(drop=True)
    kept = ("coefficients", "anova", "cdf", "quantile", "contrast of cdf", "average contrast")
    weighted, copied = (
        {name: questions(fit)[name]() for name in kept}
        for fit in (fit_with(names), fit_with(others, repeated))
    )
    check_same(weighted, copied, 1e-3 if {"lbfgs", "random"} & set(names) else 1e-6)


def test_the_manual_prints_the_table_of_refusals():
    page = (ROOT / "docs" / "refusals.md").read_text("utf-8")
    lines = [
        "| " + " | ".join(", ".join(f"`{name}`" for name in side) for side in each[:2]) + " |"
        for each in refusals.REFUSALS
    ]
    printed = [line.rsplit("|", 2)[0] + "|" for line in page.splitlines() if line.startswith("| `")]
    assert printed == lines
