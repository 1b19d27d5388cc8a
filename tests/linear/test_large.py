"""The shortcuts that only large fits take give the answers of the plain route."""

import pytest
import torch

import torchcpm
from tests.support import LINKS, censor, close, simulate
from torchcpm.backend import portable

X, Y = simulate(41_000)
RARE = torch.cat([X, (torch.arange(len(X)) < 6)[:, None]], 1)
CASES = {
    **{link: (X, Y, {"link": link}) for link in LINKS},
    "five levels": (X, Y.log().round().clamp(-2, 2), {}),
    "weighted levels": (X, Y.log().round().clamp(-1, 1), {"weights": X[:, 1].exp()}),
    "logistic": (X, Y > 1, {"offset": X[:, 1] ** 2}),
    "two levels": (X, Y > 1, {"link": "probit"}),
    "ties and bounds": (X, Y.round(decimals=2), {"bounds": (1, 30)}),
    "survival": (X, censor(Y, "right"), {"link": "cloglog"}),
    "limits": (X, censor(Y, "left"), {}),
    "weights and offset": (X, Y, {"weights": X[:, 1].exp(), "offset": X[:, 1] ** 2}),
    "scale": (X, Y, {"scale": X[:, 1]}),
    "a rare column": (RARE, Y, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_warm_start_changes_no_answer_and_costs_no_steps(case):
    *rows, options = CASES[case]
    warm = torchcpm.fit(*rows, **options)
    with portable():
        cold = torchcpm.fit(*rows, **options)
    assert warm.iterations <= cold.iterations + (case == "a rare column")
    close(warm.beta, cold.beta, 1e-10)
    close(warm.se / cold.se, 1, 1e-6)
    close(warm.loglik, cold.loglik, 1e-11)


@pytest.mark.parametrize("link", LINKS)
def test_interpolated_means_are_each_rows_own(link):
    fit = torchcpm.fit(X[:6000], Y[:6000], link)
    close(fit.mean(3 * X[:5000]).iloc[:8, 1:] / fit.mean(3 * X[:8]).iloc[:, 1:], 1, 1e-8)
