"""Neural survival on the scale of age, with delayed entry and censoring, in a plain loop.

The data are made up. People join a cohort at 40 to 70, if still alive, and are followed 15 years.
"""

import torch

import torchcpm
from torchcpm import Censored, metrics


def true_age_at_death(x: torch.Tensor) -> torch.Tensor:
    risk = x[:, 0] + 0.5 * x[:, 1] ** 2 - 0.5
    return 80 + 9 * (torch.empty(len(x)).exponential_().log() - risk)


def main(steps: int = 400) -> dict[str, dict[str, float]]:
    torch.manual_seed(0)
    x, entry = torch.randn(6000, 3), 40 + 30 * torch.rand(6000)
    death = true_age_at_death(x)
    x, entry, death = (each[death > entry] for each in (x, entry, death))
    y = Censored.from_events(death.minimum(entry + 15), death < entry + 15)

    # New people, followed from birth and censored at random, to score on.
    new, lost = torch.randn(2000, 3), 50 + 60 * torch.rand(2000)
    ages, end = torch.linspace(50, 80, 16), true_age_at_death(new)
    seen, scores = Censored.from_events(end.minimum(lost), end < lost), {}
    for name, entered in {"delayed entry": entry, "entry ignored": torch.zeros_like(entry)}.items():
        net, head = torchcpm.mlp(3, [32]), torchcpm.SmoothCPMHead.from_outcomes(y, "cloglog")
        optimiser = torch.optim.Adam([*net.parameters(), *head.parameters()], lr=0.01)
        for rows in torch.randint(len(x), (steps, 256)):
            optimiser.zero_grad()
            head.nll(net(x[rows]), y[rows], entry=entered[rows]).backward()
            optimiser.step()
        with torch.no_grad():
            eta = net(new)
            survival = head(eta).sf(ages[:, None]).T
        scores[name] = {
            "concordance": metrics.concordance(eta, seen).item(),
            "integrated Brier": metrics.integrated_brier_score(survival, seen, ages).item(),
        }
    return scores


if __name__ == "__main__":
    print(*main().items(), sep="\n")
