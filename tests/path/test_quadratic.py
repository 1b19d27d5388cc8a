"""With the identity for a curvature, the quadratic model is a Gaussian elastic net."""

from types import SimpleNamespace

import pytest
import torch
from sklearn.linear_model import ElasticNet

from tests.support import close
from torchcpm.linear.path.curvature import ByColumns, ByRows
from torchcpm.linear.path.penalty import Penalty
from torchcpm.linear.path.quadratic import Quadratic


@pytest.mark.parametrize(("kind", "l1_ratio"), [(ByColumns, 1.0), (ByColumns, 0.5), (ByRows, 0.5)])
def test_it_agrees_with_coordinate_descent(kind, l1_ratio):
    Z, y = torch.randn(25, 20).double() + torch.randn(20), torch.randn(20).double()
    ones, zeros = torch.ones(25).double(), torch.zeros(25).double()
    penalty = Penalty(l1_ratio * ones, (1 - l1_ratio) * ones, None)
    model = Quadratic(kind(SimpleNamespace(eta=y, times=torch.clone), Z), penalty)
    found = model.minimise(zeros, Z @ y, penalty.unbalanced(zeros, Z @ y), 1e-9)
    peer = ElasticNet(1 / 20, l1_ratio=l1_ratio, fit_intercept=False, tol=1e-12, max_iter=10**5)
    close(found, peer.fit(Z.T.numpy(), y.numpy()).coef_)
    assert (found == 0).tolist() == (peer.coef_ == 0).tolist()
