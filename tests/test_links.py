import math

import mpmath as mp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchcpm
from tests.support import CDFS, LINKS, close, simulate
from torchcpm.links import get_link

TAILS = {
    "logit": (lambda z: 1 / (1 + mp.exp(-z)), lambda z: 1 / (1 + mp.exp(z))),
    "probit": (mp.ncdf, lambda z: mp.ncdf(-z)),
    "cloglog": (lambda z: -mp.expm1(-mp.exp(z)), lambda z: mp.exp(-mp.exp(z))),
    "loglog": (lambda z: mp.exp(-mp.exp(-z)), lambda z: -mp.expm1(-mp.exp(-z))),
    "cauchit": (lambda z: mp.atan2(1, -z) / mp.pi, lambda z: mp.atan2(1, z) / mp.pi),
}


class OwnProbit(torchcpm.Link):
    """Defines only what a user must, so that it takes every general-purpose path."""

    def log_cdf(self, z):
        return torch.special.log_ndtr(z)

    def log_sf(self, z):
        return torch.special.log_ndtr(-z)

    def log_pdf(self, z):
        return -z * z / 2 - math.log(2 * math.pi) / 2

    def icdf(self, p):
        return torch.special.ndtri(p)


def exact_log_cell(name, low, high):
    cdf, sf = TAILS[name]
    if low is None:
        return mp.log(cdf(high))
    if high is None:
        return mp.log(sf(low))
    return mp.log(sf(low) - sf(high) if low > 0 else cdf(high) - cdf(low))


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-7), (torch.float32, 1e-3)])
@pytest.mark.parametrize("levels", [5, 100_000])
@pytest.mark.parametrize("name", [*LINKS, "own"])
@mp.workdps(80)
def test_loss_and_gradient_match_mpmath(name, levels, dtype, error, device):
    link, name = (OwnProbit(), "probit") if name == "own" else (name, name)
    head = torchcpm.CPMHead.from_outcomes(torch.arange(levels, device=device), link).double()
    edges = [None, *map(mp.mpf, head.cutpoints.tolist()), None]
    far = 60 if name in ("logit", "cauchit") else 30
    cells = [0, 1, levels // 2, levels - 2, levels - 1]
    cases = [(cell, eta) for cell in cells for eta in (-far, -8, -0.5, 0, 3, far)]
    eta = torch.tensor([e for _, e in cases], dtype=dtype, device=device, requires_grad=True)
    y = torch.tensor([cell for cell, _ in cases], device=device)
    loss = head.to(dtype).nll(eta, y, reduction="none")
    loss.sum().backward()
    assert loss.dtype == dtype
    assert all(parameter.grad.isfinite().all() for parameter in head.parameters())
    for (cell, at), value, slope in zip(cases, loss.tolist(), eta.grad.tolist(), strict=True):

        def nll(e, cell=cell):
            ends = [None if edge is None else edge - e for edge in edges[cell : cell + 2]]
            return -exact_log_cell(name, *ends)

        for got, want in ((value, nll(at)), (slope, mp.diff(nll, at, h=mp.mpf(10) ** -30))):
            assert abs(got - want) <= error * max(1, abs(want)), (cell, at)


@pytest.mark.parametrize("name", [*LINKS, "own"])
@given(low=st.floats(-25, 25), log_gap=st.floats(-25, 3))
@mp.workdps(80)
def test_any_cell_matches_mpmath(name, low, log_gap):
    link, name = (OwnProbit(), "probit") if name == "own" else (get_link(name), name)
    gap = math.exp(log_gap)
    got = link.log_cell(*torch.tensor([[low], [low + gap], [gap]], dtype=torch.float64)).item()
    want = exact_log_cell(name, mp.mpf(low), mp.mpf(low) + gap)
    assert abs(got - want) <= 1e-9 * max(1, abs(want))


@pytest.mark.parametrize("name", LINKS)
def test_a_links_functions_agree(name, device):
    link = get_link(name)
    z = torch.linspace(-3, 3, 13, dtype=torch.float64, device=device, requires_grad=True)
    cdf = CDFS[name](z)
    close(link.cdf(z), cdf, 1e-12)
    close(link.sf(z), 1 - cdf, 1e-12)
    close(link.icdf(cdf), z, 1e-6)
    close(link.log_pdf(z).exp(), torch.autograd.grad(cdf.sum(), z)[0], 1e-12)
    close(link.log_pdf_slope(z), torch.autograd.grad(link.log_pdf(z).sum(), z)[0], 1e-12)
    assert link.cdf(z.new_tensor([-math.inf, math.inf])).tolist() == [0, 1]


@pytest.mark.parametrize("solver", ["newton", "lbfgs"])
def test_an_own_link_fits_and_saves(solver, device, tmp_path):
    X, y = simulate(200, device=device)
    own = torchcpm.fit(X, y, OwnProbit(), solver=solver)
    close(own.cov, torchcpm.fit(X, y, "probit").cov)
    own.save(tmp_path / "fit")
    with pytest.raises(ValueError, match="link="):
        torchcpm.load(tmp_path / "fit")
    close(torchcpm.load(tmp_path / "fit", link=OwnProbit()).mean(X[:2]), own.mean(X[:2]))


def test_an_unknown_link_lists_the_choices():
    with pytest.raises(ValueError, match=r"link.*probit"):
        get_link("logistic")
