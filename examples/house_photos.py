"""A house's price from its photograph and a table, with an odds ratio for each column.

    python examples/house_photos.py "Houses-dataset/Houses Dataset"

The folder is that of Ahmed and Moustafa (2016), with 535 houses in the United States:
https://github.com/emanhamed/Houses-dataset. The example needs the `pretrained` extra. A pretrained
DINOv2 reads the photographs. It stays frozen, so its features are computed once.
"""

import argparse
from pathlib import Path

import pandas as pd
import torch
from PIL import Image
from torch import Tensor, nn
from transformers import AutoModel, BitImageProcessorPil

import torchcpm

DINO = "facebook/dinov2-small"


@torch.no_grad()
def features_of(paths: list[Path], encoder: str) -> Tensor:
    processor = BitImageProcessorPil.from_pretrained(encoder)
    model, parts = AutoModel.from_pretrained(encoder), []
    for start in range(0, len(paths), 16):
        photos = [Image.open(path).convert("RGB") for path in paths[start : start + 16]]
        parts.append(model(**processor(photos, return_tensors="pt")).pooler_output)
    return torch.cat(parts)


def main(folder: Path, encoder: str = DINO) -> dict[str, float]:
    torch.manual_seed(0)
    names = ["bedrooms", "bathrooms", "area", "zip code", "price"]
    houses = pd.read_csv(folder / "HousesInfo.txt", sep=" ", names=names)
    columns = ["bedrooms", "bathrooms", "doubling of area"]
    table = torch.tensor(houses[names[:3]].to_numpy(), dtype=torch.float32)
    table[:, 2] = table[:, 2].log2()
    price = torch.tensor(houses["price"].to_numpy() / 1000)
    photos = features_of([folder / f"{i + 1}_frontal.jpg" for i in houses.index], encoder)
    test, *others = torch.randperm(len(houses)).chunk(4)
    train = torch.cat(others)
    # Centring leaves the odds ratios alone, and keeps eta near the head's start at zero.
    table, photos = table - table[train].mean(0), photos - photos[train].mean(0)

    scores = {}
    for name, seen in (("table alone", 0 * photos), ("with photographs", photos)):
        head = torchcpm.SmoothCPMHead.from_outcomes(price[train], support=(0, None), knots=8)
        net = nn.Sequential(nn.Dropout(0.5), torchcpm.mlp(photos.shape[1], hidden=()))
        backbone = torchcpm.SemiStructured.beside(columns, net)
        model = torchcpm.CPMModel(backbone, head)
        optimiser = torch.optim.AdamW(model.parameter_groups(1e-3, 3e-2, weight_decay=50))
        for _ in range(300):
            optimiser.zero_grad()
            model(table[train], seen[train], labels=price[train])["loss"].backward()
            optimiser.step()
        with torch.no_grad():
            dist = model.eval().distribution(table[test], seen[test])
        scores[name] = dist.crps(price[test]).mean().item()
        covered = torchcpm.metrics.coverage(dist.icdf(0.05), dist.icdf(0.95), price[test])
        print(f"{name}: CRPS ${scores[name]:.0f},000; 90% intervals cover {covered:.0%}")
        print("  odds ratios:", {k: round(v, 2) for k, v in backbone.odds_ratios(head).items()})
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)
