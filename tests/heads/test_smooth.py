import numpy as np
import pytest
import torch

from tests.support import LINKS, censor, close, simulate
from torchcpm import SmoothCPMHead


@pytest.mark.parametrize("link", LINKS)
def test_the_density_is_the_cdfs_derivative_and_integrates_to_one(link, device):
    head = SmoothCPMHead.from_outcomes(
        simulate(300, device=device)[1].log(), link, conditioning="full"
    )
    dist = head(0.5 * torch.randn(2, head.in_features, dtype=torch.float64, device=device))
    t = torch.linspace(-16, 16, 100_001, dtype=torch.float64, device=device).sinh()
    t = t[:, None].repeat(1, 2).requires_grad_()
    density = dist.log_prob(t).exp()
    close(density, torch.autograd.grad(dist.cdf(t).sum(), t)[0], 1e-9)
    close(torch.trapezoid(density, t, dim=0), [1, 1], 1e-4)


def test_rsample_has_the_gradient_of_the_mean(device):
    head = SmoothCPMHead.from_outcomes(simulate(300, device=device)[1].log())
    eta = torch.zeros(1, dtype=torch.float64, device=device, requires_grad=True)
    by_draws = torch.autograd.grad(head(eta).rsample((50_000,)).mean(), [eta, head.curve])
    by_integral = torch.autograd.grad(head(eta).mean, [eta, head.curve])
    close(torch.cat(by_draws), torch.cat(by_integral), 0.03)


def test_heavy_tails_score_near_the_truth():
    train, test = torch.from_numpy(np.random.default_rng(0).standard_cauchy((2, 5000)))
    dist = SmoothCPMHead.from_outcomes(train)(0.0)
    truth = torch.distributions.Cauchy(0.0, 1.0).log_prob(test).mean()
    assert dist.log_prob(test).mean() > truth - 0.05 and dist.log_prob(1e12).isfinite()


def test_training_on_heavy_ties_grows_no_spike():
    y = simulate(1000)[1].log().clamp(min=0)
    head = SmoothCPMHead.from_outcomes(y).double()
    optimiser = torch.optim.Adam(head.parameters(), lr=0.1)
    for _ in range(400):
        optimiser.zero_grad()
        head.nll(torch.zeros(1000), y).backward()
        optimiser.step()
    assert head(0.0).log_prob(0.0) < 3
    close(head(0.0).cdf(1.0), (y <= 1).double().mean(), 0.03)


@pytest.mark.parametrize("kind", ["right", "left", "interval"])
def test_it_starts_near_the_marginal_of_censored_outcomes(kind):
    y = simulate(4000)[1]
    dist = SmoothCPMHead.from_outcomes(censor(y, kind))(0.0)
    close(dist.cdf(y.quantile(y.new_tensor([0.25, 0.5, 0.75]))), [0.25, 0.5, 0.75], 0.04)


def test_cauchy_tails_have_no_mean():
    assert SmoothCPMHead.from_outcomes([1.0, 2.0, 4.0], "cauchit")(0.0).mean.isnan()
