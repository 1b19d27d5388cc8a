"""The profile's score and curvature, against a dense elimination of autograd's."""

import pytest
import torch

from tests.support import censor, close, simulate
from torchcpm.linear.design.rows import assemble
from torchcpm.linear.estimation.row_cells import sort_rows
from torchcpm.linear.path import profile
from torchcpm.linear.solver.start import starting_point
from torchcpm.links import get_link


@pytest.mark.parametrize(("kind", "most_dense"), [("none", 0), ("mixed", 0), ("mixed", 400)])
def test_it_eliminates_the_cutpoints(kind, most_dense, monkeypatch):
    monkeypatch.setattr(profile, "MOST_DENSE", most_dense)
    y, weights = censor(simulate(25)[1], kind), 0.5 + torch.rand(25)
    rows = assemble(y, "y", {"weights": weights}, None, torch.device("cpu"))
    problem = sort_rows(rows, get_link("logit"), (None, None), 0.0).problem
    eta, cutpoints = torch.randn(25).double(), starting_point(problem).cutpoints

    def loglik(theta):
        edges = torch.cat([theta.new_tensor([-99]), theta[25:], theta.new_tensor([99])])
        low, high = ((edges[i] - theta[:25]).sigmoid() for i in (problem.first, problem.last + 1))
        return (high - low).log() @ problem.weights

    theta = torch.cat([eta, cutpoints.values])
    score = torch.autograd.functional.jacobian(loglik, theta)
    information = -torch.autograd.functional.hessian(loglik, theta)
    follows = -torch.linalg.solve(information[25:, 25:], information[25:, :25])
    found = profile.Likelihood(problem).at(eta, cutpoints)
    close(found.score, score[:25] + score[25:] @ follows, 1e-5)
    curvature = information[:25, :25] + information[:25, 25:] @ follows
    close(found.times(torch.eye(25).double()), curvature, 1e-5)
