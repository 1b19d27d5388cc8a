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


def test_a_table_beside_an_image_gives_the_odds_ratios_of_an_exact_fit():
    images = torch.randn(3000, 1, 2, 2)
    table = torch.randn(3000, 2) + images[:, 0, 0]  # The image confounds the table.
    latent = table @ torch.tensor([0.7, -0.4]) + images.sum((1, 2, 3)) + torch.rand(3000).logit()
    y = latent.round().clamp(-2, 2).long()
    net = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(4, 1, bias=False))
    backbone = torchcpm.SemiStructured.beside(["age", "dose"], net)
    model = torchcpm.CPMModel(backbone, torchcpm.CPMHead.from_outcomes(y))
    optimiser = torch.optim.Adam(model.parameter_groups(0.05, 0.05))
    for _ in range(250):
        optimiser.zero_grad()
        model(table=table.double(), image=images, labels=y)["loss"].backward()
        optimiser.step()
    exact = torchcpm.fit(torch.cat([table, images.flatten(1)], 1), y).beta[:2].exp().tolist()
    assert backbone.odds_ratios(model.head) == pytest.approx(
        dict(zip(["age", "dose"], exact, strict=True)), 1e-3
    )
    assert torch.equal(backbone((table, images)), backbone(table, images))
    with pytest.raises(ValueError, match="no single odds ratio"):
        backbone.odds_ratios(torchcpm.CPMHead.from_outcomes(y, conditioning="scale"))
    with pytest.raises(ValueError, match=r"shape \(3000, 2\)"):
        backbone(table[:, :1], images)
    with pytest.raises(ValueError, match="distinct names"):
        torchcpm.SemiStructured.beside("age", net)
