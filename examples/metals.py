"""Mercury, lead and cadmium in one blood sample, each with its own detection limit.

The data are NHANES 2017-2018, unweighted. Lead is missing for children under 6, whose other two
results still count. One network is trained with a head for each metal, and one with a joint head.
"""

import copy
import sys

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchcpm

# Results under a detection limit are recorded as these values.
LIMITS = {"mercury": 0.2, "lead": 0.05, "cadmium": 0.07}
MODELS = ("independent heads", "joint head", "conditional joint head")


def load() -> tuple[Tensor, Tensor]:
    data = torchcpm.load_nhanes(metals=True)
    numbers = data[["age", "income_ratio", "bmi"]]
    columns = [
        ((numbers - numbers.mean()) / numbers.std()).fillna(0),
        numbers.iloc[:, 1:].isna(),
        pd.get_dummies(data[["sex", "ethnicity"]]),
    ]
    x = torch.tensor(pd.concat(columns, axis=1).to_numpy(float), dtype=torch.float32)
    return x, torch.tensor(data[list(LIMITS)].to_numpy())


def train(kind: str, x: Tensor, y: Tensor, epochs: int) -> torchcpm.CPMModel:
    """The weights of the epoch that did best on a fifth of the rows, which are held back."""
    seen, held = ~y.isnan(), len(y) // 5
    heads = {
        name: torchcpm.SmoothCPMHead.from_outcomes(
            y[held:, j], bounds=(limit, None), conditioning="scale", mask=seen[held:, j], knots=12
        )
        for j, (name, limit) in enumerate(LIMITS.items())
    }
    head = torchcpm.JointHead(heads, conditional=kind == "conditional joint head")
    # Left at independence, the joint loss is the sum of the three heads' own.
    head.dependence.requires_grad_(kind != "independent heads")
    model = torchcpm.CPMModel(torchcpm.mlp(x.shape[1], [32], head.in_features), head)
    optimiser = torch.optim.AdamW(model.parameter_groups(lr=5e-3, head_lr=1e-2))
    states = []
    for _ in range(epochs):
        for rows in (held + torch.randperm(len(y) - held)).split(256):
            optimiser.zero_grad()
            model(x[rows], labels=y[rows], mask=seen[rows])["loss"].backward()
            optimiser.step()
        with torch.no_grad():
            loss = model(x[:held], labels=y[:held], mask=seen[:held])["loss"].item()
        states.append((loss, copy.deepcopy(model)))
    return min(states, key=lambda each: each[0])[1].requires_grad_(False)


def main(epochs: int = 30, seed: int = 0, picture: str | None = None) -> pd.DataFrame:
    torch.manual_seed(seed)
    x, y = load()
    test, rest = torch.randperm(len(y)).tensor_split([len(y) // 4])
    models = {kind: train(kind, x[rest], y[rest], epochs) for kind in MODELS}
    x, y, high = x[test], y[test], y[rest].nanquantile(0.75, 0)
    complete, table = ~y.isnan().any(1), {}
    for kind, model in models.items():
        table[kind] = {
            "held-out NLL": model(x, labels=y, mask=~y.isnan())["loss"].item(),
            "all three high": model.distribution(x[complete]).sf(high).mean().item(),
        }
    table["observed"] = {"all three high": (y[complete] > high).all(1).double().mean().item()}
    if picture:
        draw(models, x[complete], y[complete]).savefig(picture, dpi=110)
    return pd.DataFrame(table).T


def draw(models: dict[str, torchcpm.CPMModel], x: Tensor, y: Tensor) -> Figure:
    figure = Figure((9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    shares = torch.linspace(0.3, 0.9, 13, dtype=y.dtype)
    limits = y.quantile(shares, 0)[:, None]
    observed = (y > limits).all(-1).double().mean(1)
    left.plot(100 * shares, 100 * observed, "ko", markersize=4, label="held-out people")
    order = y[:, 1].argsort().tensor_split(10)
    lead, cadmium = [y[rows, 1].median() for rows in order], y[:, 2] > 0.5
    right.plot(lead, [100 * cadmium[rows].double().mean() for rows in order], "ko", markersize=4)
    for kind in MODELS[:2]:
        dist = models[kind].distribution(x)
        left.plot(100 * shares, 100 * dist.sf(limits).mean(1), label=kind)
        risk = dist.given({"lead": y[:, 1]}).margins["cadmium"].sf(0.5)
        right.plot(lead, [100 * risk[rows].mean() for rows in order])
    left.set(xlabel="Percentile", ylabel="All three metals above it (%)", yscale="log")
    right.set(xlabel="Lead (µg/dL), by tenth", ylabel="Cadmium above 0.5 µg/L (%)", xscale="log")
    left.yaxis.set_major_formatter("{x:g}")
    right.set_xticks([0.25, 0.5, 1, 2], ["0.25", "0.5", "1", "2"])
    right.minorticks_off()
    left.legend(frameon=False)
    return figure


if __name__ == "__main__":
    print(main(picture=sys.argv[1] if len(sys.argv) > 1 else "metals.png").round(4))
