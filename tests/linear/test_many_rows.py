"""Many rows are answered by interpolation, and get what each would get in a small table."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.support import LINKS, close
from torchcpm.distributions import blocks, step
from torchcpm.linear.inference.predictions.interpolated import InterpolatedMeans
from torchcpm.linear.solver import newton
from torchcpm.linear.uncertainty import operators

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame(RANDOM.normal(size=(3000, 2)), columns=["a", "b"])
ERRORS = RANDOM.logistic(size=3000) * np.exp(0.2 * DATA["a"]) + RANDOM.normal(size=300).repeat(10)
DATA = DATA.assign(y=np.exp((DATA["b"] + ERRORS) / 3), id=np.arange(3000) // 10)
DATA["site"] = np.arange(3000) % 2
# The first rows lie far outside the data.
NEW = pd.concat([DATA[:3].assign(a=[40, -40, 0], b=[0, 0, 60]), DATA[3:]])
SOME = np.r_[:12]


@pytest.fixture
def interpolated(monkeypatch):
    """Counts the rows that were."""
    counts, table = [], InterpolatedMeans.table
    monkeypatch.setattr(
        InterpolatedMeans, "table", lambda self, rows: counts.append(len(rows)) or table(self, rows)
    )
    return counts


@pytest.mark.parametrize(
    "options",
    [{"link": link} for link in LINKS] + [{"cluster": "id"}, {"strata": "site"}],
    ids=str,
)
def test_means_with_a_scale(options, interpolated):
    fit = torchcpm.fit_formula("y ~ a + b", DATA, scale="a", **options)
    for ask in (fit.mean, lambda new: fit.trimmed_mean(new, (0.7, 2.0))):
        interpolated.clear()
        few = ask(NEW.iloc[SOME])
        assert not interpolated
        close(ask(NEW).iloc[SOME, 1:], few.iloc[:, 1:], 1e-8)
        assert sum(interpolated) > 1000
    close(fit.mean(NEW, None)["estimate"][SOME], fit.mean(NEW.iloc[SOME])["estimate"], 1e-8)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_scaled_distributions_moments_and_crps_with_their_gradients(link, monkeypatch):
    y = torch.tensor(DATA["y"].to_numpy()[:600])
    head = torchcpm.CPMHead.from_outcomes(y, link, conditioning="scale").double()
    eta = torch.tensor(DATA[["b", "a"]].to_numpy()[:500] * [1, 0.1]).requires_grad_()

    def answers(entries):
        for module in (blocks, step):
            monkeypatch.setattr(module, "DIRECT_ENTRIES", entries)
        dist = head(eta)
        both = dist.mean + 2 * dist.crps(y[:500]) + dist.variance
        return both, *torch.autograd.grad(both.mean(), [eta, *head.parameters()])

    for own, direct in zip(answers(0), answers(np.inf), strict=True):
        assert not own.equal(direct)
        close(own, direct, 1e-8)


@pytest.mark.parametrize("options", [{}, {"cluster": "id", "scale": "a"}, {"strata": "site"}])
def test_a_large_fit_keeps_its_information(options, monkeypatch):
    monkeypatch.setattr(newton, "_MANY_ROWS", 1000)
    fit = torchcpm.fit_formula("y ~ a + b", DATA, **options)
    rebuilt = pickle.loads(pickle.dumps(fit)).mean(DATA[:5])
    monkeypatch.delattr(operators, "Evaluator")
    fit = torchcpm.fit_formula("y ~ a + b", DATA, **options)
    close(fit.mean(DATA[:5]), rebuilt, 1e-7)
