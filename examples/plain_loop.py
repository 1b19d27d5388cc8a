"""A head on a network, in a plain PyTorch loop."""

import torch

import torchcpm

torch.manual_seed(0)
x = torch.randn(4000, 3)
y = torch.exp(2 * x[:, 0].sin() + x[:, 1] * x[:, 2] + 0.5 * torch.randn(4000))
net = torchcpm.mlp(3, [64, 64])
head = torchcpm.CPMHead.from_outcomes(y[:3000], link="probit")
optimiser = torch.optim.Adam([*net.parameters(), *head.parameters()], lr=0.005)
for _epoch in range(30):
    for rows in torch.randperm(3000).split(128):
        optimiser.zero_grad()
        head.nll(net(x[rows]), y[rows]).backward()
        optimiser.step()
dist = head(net(x[3000:]))
coverage = ((dist.icdf(0.05) <= y[3000:]) & (y[3000:] <= dist.icdf(0.95))).float().mean()
print(f"90% intervals cover {coverage:.1%} of new outcomes")
