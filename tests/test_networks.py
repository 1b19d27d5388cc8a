import pytest
import torch

import torchcpm


@pytest.mark.parametrize("deep", [[0, 1, 2], [2]], ids=["overlapping", "apart"])
def test_a_semi_structured_model_recovers_beta(deep, device):
    inputs = torch.randn(6000, 3, device=device)
    bend = inputs[:, 0] ** 2 - 1 if 0 in deep else 0
    if 0 not in deep:
        inputs[:, 0] += inputs[:, 2]  # A confounder, whose effect must stay in the network.
    beta = torch.tensor([1.0, -0.5], device=device)
    latent = (
        inputs[:, :2] @ beta + bend + 2 * inputs[:, 2].sin() + torch.rand_like(inputs[:, 0]).logit()
    )
    model = torchcpm.SemiStructured([0, 1], deep, torchcpm.mlp(len(deep), [32, 32])).to(device)
    head = torchcpm.CPMHead.from_outcomes(latent.exp())
    optimiser = torch.optim.Adam([*model.parameters(), *head.parameters()], lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 600)
    for rows in torch.randint(6000, (600, 256)):
        optimiser.zero_grad()
        head.nll(model(inputs[rows]), latent[rows].exp()).backward()
        optimiser.step()
        schedule.step()
    assert (model.coefficients(inputs) - beta).abs().max() < 0.08
    assert ((model.raw_beta - beta).abs().max() > 0.2) == (0 in deep)
