"""Progression to a plasma-cell cancer, or death before it, in 1,384 people with a gammopathy.

The data are `mgus2` from R's survival package, courtesy of Dr Robert Kyle of the Mayo Clinic
(Kyle and others, New England Journal of Medicine 346, 2002). Times are in months. Cause 1 is
progression, 2 is death, and 0 is censored.
"""

import sys
from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchcpm
from torchcpm import CompetingRisksHead, metrics

CAUSES = ("Progression", "Death before progression")


def main(steps: int = 200, picture: str | None = None) -> pd.DataFrame:
    torch.manual_seed(0)
    data = pd.read_csv(Path(__file__).with_name("mgus2.csv")).dropna()
    table = data[["age", "mspike", "hgb"]].assign(male=data["sex"] == "M").astype(float)
    x = torch.tensor(((table - table.mean()) / table.std()).to_numpy(), dtype=torch.float32)
    time, cause = (torch.tensor(data[name].to_numpy()) for name in ("time", "cause"))
    test, train = torch.randperm(len(x)).tensor_split([len(x) // 3])

    head = CompetingRisksHead.from_outcomes(time[train], cause[train])
    model = torchcpm.CPMModel(torchcpm.mlp(4, [8], head.in_features), head)
    optimiser = torch.optim.AdamW(model.parameter_groups(0.01, 0.003, weight_decay=1.0))
    for _ in range(steps):
        optimiser.zero_grad()
        model(x[train], labels=(time[train], cause[train]))["loss"].backward()
        optimiser.step()
    model.requires_grad_(False)

    # With eta at zero, a new head is the Aalen-Johansen estimate.
    plain = CompetingRisksHead.from_outcomes(time[train], cause[train]).requires_grad_(False)
    dists = {"network": model.distribution(x[test]), "no predictors": plain(0 * x[test, :2])}
    time, cause, scores = time[test], cause[test], {}
    for name, dist in dists.items():
        for k, label in enumerate(CAUSES, 1):
            predicted = dist.incidence(120)[:, k - 1]
            score = metrics.cause_brier_score(predicted, time, cause, 120, of=k)
            scores[name, f"Brier at 10 years: {label.lower()}"] = score.item()
        y = torchcpm.Censored.from_events(time, cause > 0)
        score = metrics.uno_concordance(dist.sf(120), y, horizon=240)
        scores[name, "Uno's C: either event"] = score.item()
    if picture:
        draw(dists["network"], time, cause).savefig(picture, dpi=110)
    return pd.Series(scores).unstack(0)


def draw(dist: torchcpm.CompetingRisksDistribution, time: Tensor, cause: Tensor) -> Figure:
    figure, months = Figure((9, 3.6), layout="constrained"), torch.arange(241)[:, None]
    predicted = dist.incidence(months)
    for k, axes in enumerate(figure.subplots(1, 2)):
        halves = predicted[120, :, k].argsort(descending=True).tensor_split(2)
        for rows, name, colour in zip(halves, ("higher", "lower"), ("C3", "C0"), strict=True):
            seen = CompetingRisksHead.from_outcomes(time[rows], cause[rows])(torch.zeros(1, 2))
            observed = seen.incidence(months)[:, 0, k].detach()
            mean = predicted[:, rows, k].mean(1)
            axes.plot(months / 12, mean, colour, label=f"{name}-risk half: predicted")
            axes.step(months / 12, observed, f"{colour}:", where="post", label="held-out people")
        axes.set(title=CAUSES[k], xlabel="Years", ylabel="Cumulative incidence", ylim=0)
    axes.legend(frameon=False, fontsize="small")
    return figure


if __name__ == "__main__":
    print(main(picture=sys.argv[1] if len(sys.argv) > 1 else "competing-risks.png").round(4))
