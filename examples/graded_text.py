"""Fine-tune MiniLM on graded sentences in Lightning, then save it and open it again.

    python examples/graded_text.py train.tsv dev.tsv test.tsv

Each line is a sentence, a tab and a whole-number grade; further columns are ignored. The Wiki-Auto
files of CEFR-SP (Arase, Uchida and Kajiwara, 2022) have that form, and grade difficulty from 1 to
6: https://github.com/yukiar/CEFR-SP. The example needs the `pretrained` extra.
"""

import argparse
from pathlib import Path
from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader
from transformers import AutoModelForSequenceClassification, AutoTokenizer

import torchcpm
from torchcpm.lightning import CPMModule

MINILM = "sentence-transformers/all-MiniLM-L6-v2"


def read(path: Path) -> list[tuple[str, int]]:
    lines = (line.split("\t") for line in path.read_text("utf-8").splitlines())
    return [(cells[0], int(cells[1])) for cells in lines]


def main(
    files: list[Path], epochs: int = 1, encoder: str = MINILM, folder: Path = Path("runs/graded")
) -> dict[str, float]:
    lightning.seed_everything(0)
    train, dev, test = map(read, files)
    tokenizer = AutoTokenizer.from_pretrained(encoder)

    def collate(rows: list[tuple[str, int]]) -> Any:
        texts, grades = zip(*rows, strict=True)
        batch = tokenizer(list(texts), padding=True, truncation=True, return_tensors="pt")
        batch["labels"] = torch.tensor(grades)
        return batch

    head = torchcpm.CPMHead.from_outcomes([grade for _, grade in train], conditioning="damped")
    backbone = AutoModelForSequenceClassification.from_pretrained(
        encoder, num_labels=head.in_features
    )
    batches = DataLoader(train, 32, shuffle=True, collate_fn=collate)
    # from_pretrained turns dropout off, and Lightning does not turn it on again.
    module = CPMModule(
        backbone.train(), head, lr=1e-4, head_lr=1e-2, decay_steps=epochs * len(batches)
    )
    trainer = lightning.Trainer(max_epochs=epochs, logger=False, enable_checkpointing=False)
    trainer.fit(module, batches, DataLoader(dev, 64, collate_fn=collate))
    (scores,) = trainer.test(module, DataLoader(test, 64, collate_fn=collate))

    torchcpm.CPMModel(backbone, head).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    model = torchcpm.CPMModel.from_pretrained(folder)
    for text in ("The cat is black .", "Jurisprudence seldom accommodates such ambiguity ."):
        probs = model.distribution(**tokenizer(text, return_tensors="pt")).probs[0].tolist()
        print(
            text, {k: round(p, 2) for k, p in zip(model.head.levels.tolist(), probs, strict=True)}
        )
    return dict(scores)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs=3, type=Path, help="training, development and test rows")
    parser.add_argument("--epochs", type=int, default=1)
    main(**vars(parser.parse_args()))
