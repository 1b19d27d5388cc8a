"""Sampling weights, and sandwiches that too few units inform."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.support import Dense, close, simulate

X, Y = simulate(200)
WEIGHTS = torch.from_numpy(np.random.default_rng(1).uniform(0.5, 2, 200))
DATA = pd.DataFrame({"y": Y, "a": X[:, 0], "x": X[:, 1], "id": np.arange(200) // 5})


def test_fractional_weights_make_each_row_a_unit(device):
    fit = torchcpm.fit(X, Y, weights=WEIGHTS, robust=True, device=device)
    dense = Dense(fit, X, Y, WEIGHTS, cluster=torch.arange(200))
    close(fit.cov, dense.cov[-2:, -2:])
    dense.check(fit.transformation(), lambda theta: theta[:-2])


def test_whole_weights_stay_copies_of_the_row():
    counts = 1 + torch.arange(200) % 3
    copies = torchcpm.fit(X.repeat_interleave(counts, 0), Y.repeat_interleave(counts), robust=True)
    close(torchcpm.fit(X, Y, weights=counts, robust=True).cov, copies.cov)


@pytest.mark.parametrize("options", [{"robust": True}, {"cluster": "id"}])
@pytest.mark.parametrize("scale", [1e-4, 1234.5])
def test_the_scale_of_sampling_weights_changes_no_answer(options, scale):
    def answers(weights):
        fit = torchcpm.fit_formula("y ~ rcs(x, 4) + a", DATA, weights=weights, **options)
        tables = fit.coef_table(), fit.anova(), fit.parallel_slopes(), fit.quantile(DATA[:2])
        return np.concatenate([table.to_numpy(float).ravel() for table in tables])

    close(answers(WEIGHTS * scale), answers(WEIGHTS), 1e-6)


@pytest.mark.parametrize(
    ("weights", "options", "words"),
    [
        (WEIGHTS, {"robust": True}, "sampling weights: each row"),
        (WEIGHTS, {"cluster": DATA["id"]}, "sampling weights: each cluster"),
        (WEIGHTS, {}, "frequencies, although not whole"),
        (WEIGHTS.ceil(), {"robust": True}, "frequencies: .*pass the row number as cluster="),
    ],
)
def test_the_summary_says_how_weights_were_read(weights, options, words):
    lines = pd.Series(torchcpm.fit(X, Y, weights=weights, **options).summary().splitlines())
    assert lines.str.match(f"Weights +{words}").any()


@pytest.mark.parametrize("rare", ["a first", "z last"])
@pytest.mark.parametrize(
    ("rows", "options"), [(5, {"cluster": "id"}), (20, {"cluster": "id"}), (3, {"robust": True})]
)
def test_a_category_in_few_units_is_named(rare, rows, options):
    data = DATA.assign(g=np.where(DATA.index < rows, rare, np.where(DATA.index % 2, "m", "n")))
    with pytest.warns(UserWarning, match=f"Too few .* have g = '{rare}'\\. The robust errors"):
        fit = torchcpm.fit_formula("y ~ x + g", data, **options)
    assert "UNRELIABLE" in fit.summary()
    assert "UNRELIABLE" not in torchcpm.fit_formula("y ~ x + g", data).summary()


def test_a_thin_cell_of_an_interaction_or_a_matrix_is_named():
    b = ((DATA["a"] == 0) | (DATA["id"] == 0)) & (DATA.index % 5 < 4)
    with pytest.warns(UserWarning, match=r"a = 1\.0 and b = True"):
        torchcpm.fit_formula("y ~ a * b", DATA.assign(b=b), cluster="id")
    with pytest.warns(UserWarning, match="clusters have x1 = 1"):
        torchcpm.fit(DATA["id"].to_numpy() == 3, Y, cluster=DATA["id"])
