"""Score heads for an ordered label beside a softmax and coral-pytorch's CORN and CORAL.

    python benchmarks/ordinal.py FOLDER --sets cefr wine [--models softmax corn damped]

A corpus is NAME-train.tsv, NAME-dev.tsv and NAME-test.tsv: a text, a tab and a whole-number label
on each line. Its features are frozen MiniLM's. A table is NAME.csv with the label y, of which a
random 60% trains, 20% stops the training and 20% tests. A lowest or highest class with under 1% of
the training rows joins its neighbour.
"""

import argparse
import copy
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcpm import CPMHead, metrics

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
SPLITS = ("train", "dev", "test")
MODELS = ("softmax", "corn", "coral", "shift", "scale", "full", "damped")
HIDDEN, DROPOUT, BATCH, RATE, PATIENCE, MOST_EPOCHS = 128, 0.1, 128, 3e-3, 10, 200
Splits = dict[str, tuple[Tensor, Tensor]]


@torch.no_grad()
def embedded(texts: list[str]) -> Tensor:
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(ENCODER), AutoModel.from_pretrained(ENCODER)
    parts = []
    for start in range(0, len(texts), 64):
        part = texts[start : start + 64]
        batch = tokenizer(part, padding=True, truncation=True, max_length=128, return_tensors="pt")
        real = batch["attention_mask"][..., None]
        parts.append((model(**batch).last_hidden_state * real).sum(1) / real.sum(1))
    return torch.cat(parts)


def read_corpus(folder: Path, name: str, cache: Path) -> Splits:
    if not cache.exists():
        splits = {}
        for split in SPLITS:
            lines = (folder / f"{name}-{split}.tsv").read_text("utf-8").splitlines()
            texts, labels = zip(*(line.split("\t")[:2] for line in lines), strict=True)
            splits[split] = embedded(list(texts)), torch.tensor([int(each) for each in labels])
        cache.parent.mkdir(parents=True, exist_ok=True)
        torch.save(splits, cache)
    return torch.load(cache, weights_only=True)


def read_table(path: Path) -> Splits:
    table = pd.read_csv(path)
    table = table.iloc[np.random.default_rng(0).permutation(len(table))[:10_000]]
    x = torch.tensor(pd.get_dummies(table.drop(columns="y"), drop_first=True).to_numpy("float32"))
    y, cuts = torch.tensor(table["y"].to_numpy()), [int(0.6 * len(x)), int(0.8 * len(x))]
    x = (x - x[: cuts[0]].mean(0)) / x[: cuts[0]].std(0).clamp(min=1e-6)
    parts = zip(x.tensor_split(cuts), y.tensor_split(cuts), strict=True)
    return dict(zip(SPLITS, parts, strict=True))


def as_classes(splits: Splits) -> Splits:
    """Labels from 0, with rare end classes merged."""
    levels, counts = splits["train"][1].unique(return_counts=True)
    common = levels[counts >= 0.01 * counts.sum()]
    levels = levels[(levels >= common[0]) & (levels <= common[-1])]
    return {
        name: (x, torch.bucketize(y.contiguous(), levels[:-1])) for name, (x, y) in splits.items()
    }


class Output(NamedTuple):
    """The last layer, any head, the loss, and the probabilities (n, classes)."""

    layer: nn.Module
    head: nn.Module
    loss: Callable[[Tensor, Tensor], Tensor]
    probs: Callable[[Tensor], Tensor]


def from_exceedances(above: Tensor) -> Tensor:
    return -functional.pad(functional.pad(above, (1, 0), value=1), (0, 1)).diff()


def output(model: str, y: Tensor, classes: int) -> Output:
    if model == "softmax":
        layer = nn.Linear(HIDDEN, classes)
        return Output(layer, nn.Identity(), functional.cross_entropy, lambda z: z.softmax(1))
    if model in ("corn", "coral"):
        return coral_output(model, classes)
    # As a categorical, so that a class which a small sample lacks still has its column.
    labels = pd.Categorical(y.numpy(), range(classes), ordered=True)
    head = CPMHead.from_outcomes(labels, conditioning=model)
    return Output(nn.Linear(HIDDEN, head.in_features), head, head.nll, lambda z: head(z).probs)


def coral_output(model: str, classes: int) -> Output:
    from coral_pytorch.layers import CoralLayer
    from coral_pytorch.losses import coral_loss, corn_loss

    if model == "corn":
        return Output(
            layer=nn.Linear(HIDDEN, classes - 1),
            head=nn.Identity(),
            loss=lambda z, y: corn_loss(z, y, classes),
            probs=lambda z: from_exceedances(z.sigmoid().cumprod(1)),
        )
    return Output(
        layer=CoralLayer(HIDDEN, classes),
        head=nn.Identity(),
        loss=lambda z, y: coral_loss(z, (y[:, None] > torch.arange(classes - 1)).float()),
        probs=lambda z: from_exceedances(z.sigmoid().sort(1, descending=True).values),
    )


def run(splits: Splits, model: str, rows: int | None, seed: int) -> dict[str, float]:
    """Test scores at the epoch with the best development NLL. Models share a seed's draws."""
    torch.manual_seed(seed)
    (x, y), order = splits["train"], torch.Generator().manual_seed(seed)
    classes, kept = int(y.max()) + 1, torch.randperm(len(y))[:rows]
    x, y = x[kept], y[kept]
    body = nn.Linear(x.shape[1], HIDDEN)
    last = output(model, y, classes)
    net = nn.Sequential(body, nn.SiLU(), nn.Dropout(DROPOUT), last.layer)
    groups = [{"params": net.parameters()}, {"params": last.head.parameters(), "weight_decay": 0}]
    optimiser, whole = torch.optim.AdamW(groups, RATE, fused=True), nn.ModuleList([net, last.head])

    @torch.no_grad()
    def scored(split: str) -> tuple[float, Tensor]:
        probs = last.probs(net.eval()(splits[split][0]).double())
        return float(
            -probs.gather(1, splits[split][1][:, None]).clamp(min=1e-12).log().mean()
        ), probs

    best, best_epoch, state = np.inf, 0, {}
    for epoch in range(MOST_EPOCHS):
        net.train()
        for batch in torch.randperm(len(y), generator=order).split(BATCH):
            optimiser.zero_grad()
            last.loss(net(x[batch]), y[batch]).backward()
            optimiser.step()
        if (loss := scored("dev")[0]) < best:
            best, best_epoch, state = loss, epoch, copy.deepcopy(whole.state_dict())
        elif epoch - best_epoch >= PATIENCE:
            break
    whole.load_state_dict(state)
    loss, probs = scored("test")
    return {"NLL": loss, "RPS": float(metrics.ranked_probability_score(probs, splits["test"][1]))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", required=True)
    parser.add_argument("--models", nargs="+", default=MODELS, choices=MODELS)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cache", type=Path, default=Path("runs/features"))
    given = parser.parse_args()
    for name in given.sets:
        if (table := given.folder / f"{name}.csv").exists():
            splits = as_classes(read_table(table))
        else:
            splits = as_classes(read_corpus(given.folder, name, given.cache / f"{name}.pt"))
        for rows, model in itertools.product((500, len(splits["train"][1])), given.models):
            scores = pd.DataFrame(run(splits, model, rows, seed) for seed in range(given.seeds))
            shown = (f"{k} {each.mean():.5f} (se {each.sem():.5f})" for k, each in scores.items())
            print(name, rows, model, *shown, flush=True)


if __name__ == "__main__":
    main()
