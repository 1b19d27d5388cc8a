"""A small fit's shortcuts save steps, and change no answer."""

import pytest

import torchcpm
from tests.support import close, simulate
from torchcpm.linear.solver import policy, start


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("graded", [False, True])
def test_the_shortcuts_reach_the_same_maximum_sooner(link, graded, monkeypatch):
    X, y = simulate(500, beta=(1.0, -1.0, 0.5))
    y = y.log().round().clamp(-2, 2) if graded else y
    quick = torchcpm.fit(X, y, link)
    for module in (policy, start):
        monkeypatch.setattr(module, "is_regular", lambda *_: False)
    plain = torchcpm.fit(X, y, link)
    assert quick.iterations < plain.iterations
    close(quick.beta, plain.beta, 1e-9)
    close(quick.se, plain.se, 1e-8)
    close(quick.head.cutpoints, plain.head.cutpoints, 1e-8)


def test_an_outlier_does_not_start_far_in_a_tail():
    X, y = simulate(2000, beta=(0.0, 3.0))
    X[y.argsort()[1000], 1] = -30
    fit = torchcpm.fit(X, y, "cloglog")
    assert fit.converged and fit.iterations < 10
