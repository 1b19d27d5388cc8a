"""With very many levels, a small batch's loss is found without the table of cutpoints."""

import pytest
import torch

import torchcpm
from tests.support import LINKS, close
from torchcpm import Censored
from torchcpm.heads import step


def loss_and_gradients(head, eta, y):
    each = head.nll(eta, y, reduction="none")
    return each, *torch.autograd.grad(each.sum(), [eta, *head.parameters()])


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("levels", [4111, 4112, 4113, 4114])
def test_the_loss_and_its_gradients_are_those_of_the_whole_table(link, levels, monkeypatch):
    torch.manual_seed(levels)
    values = torch.arange(levels, dtype=torch.float64)
    head = torchcpm.CPMHead.from_outcomes(values, link, conditioning="scale").double()
    for parameter in head.parameters():
        parameter.data.normal_(0, 0.3)
    y = torch.cat([values[:20], values[-20:], values[torch.randint(levels, (20,))]]).view(3, 20)
    eta = (0.3 * torch.randn(3, 20, 2, dtype=torch.float64)).requires_grad_()
    outcomes = [y, Censored(y - 30, y + 2), Censored(y, y + torch.inf)]
    expected = [loss_and_gradients(head, eta, each) for each in outcomes]
    means = head(eta).mean
    monkeypatch.setattr(step, "_MANY_LEVELS", 100)
    assert isinstance(head(eta), step.ManyLevelDistribution)
    close(head(eta).mean, means)
    for outcome, wanted in zip(outcomes, expected, strict=True):
        for found, value in zip(loss_and_gradients(head, eta, outcome), wanted, strict=True):
            close(found, value, 1e-7)
