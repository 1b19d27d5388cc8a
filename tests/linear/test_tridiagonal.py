import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import close
from torchcpm.linear.solver.tridiagonal import factor


@pytest.mark.parametrize("shortcut", [True, False])
@given(size=st.integers(1, 70), seed=st.integers(0, 999))
def test_the_factor_matches_a_dense_inverse(shortcut, size, seed):
    torch.manual_seed(seed)
    excess, coupling = torch.rand(size).double() + 0.01, (2 * torch.randn(size - 1)).double().exp()
    if not shortcut and size > 1:
        coupling[0] = 0  # The sweeps cannot cross this, so cyclic reduction takes over.
    steps = torch.eye(size).double().diff(dim=0)
    inverse = torch.linalg.inv(excess.diag() + steps.T @ coupling.diag() @ steps)
    T, eye = factor(excess, coupling, excess.new_empty(2, size)), torch.eye(size).double()
    close(T.solve(eye), inverse, 1e-9)
    close(T.inverse_diagonal(), inverse.diagonal(), 1e-9)
    root = T.backward_(eye.clone())
    close(root.T @ root, inverse, 1e-9)


@pytest.mark.usefixtures("both_paths")
def test_an_indefinite_matrix_has_no_factor(device):
    excess = torch.tensor([3.0, -2.5, 3.0], dtype=torch.float64, device=device)
    assert factor(excess, torch.ones_like(excess[1:]), excess.new_empty(2, 3)) is None


def test_huge_couplings_do_not_swallow_the_excess(device):
    excess = torch.ones(1000, dtype=torch.float64, device=device)
    T = factor(excess, excess[1:] * 1e25, excess.new_empty(2, 1000))
    close(T.inverse_diagonal() * 1000, 1, 1e-12)
