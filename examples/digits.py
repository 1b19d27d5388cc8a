"""A small convolutional network predicts a skewed, noisy outcome from an image.

The images are scikit-learn's handwritten digits. The outcome is made up: it grows with the digit.
"""

from pathlib import Path

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

import torchcpm
from torchcpm import plots
from torchcpm.lightning import CPMModule


def main(folder: Path = Path("runs/digits"), epochs: int = 8) -> dict[str, float]:
    lightning.seed_everything(0)
    digits = load_digits()
    images = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 8 - 1
    y = torch.exp(0.4 * torch.tensor(digits.target) + 0.5 * torch.randn(len(images)))
    train, validation, test = random_split(TensorDataset(images, y), [0.7, 0.05, 0.25])

    head = torchcpm.SmoothCPMHead.from_outcomes(y[train.indices])
    backbone = nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.SiLU(), nn.Conv2d(16, 32, 3, stride=2), nn.SiLU()),
        *(nn.Flatten(), nn.Dropout(0.1), torchcpm.mlp(32 * 3 * 3, [32])),
    )
    model = CPMModule(backbone, head, lr=0.01, decay_steps=20 * epochs)
    trainer = lightning.Trainer(
        max_epochs=epochs,
        logger=CSVLogger(folder),
        default_root_dir=folder,
        log_every_n_steps=10,
    )
    trainer.fit(model, DataLoader(train, 64, shuffle=True), DataLoader(validation, 256))
    (scores,) = trainer.test(model, DataLoader(test, 256))

    ax = plots.pit(model.eval()(images[test.indices]), y[test.indices])
    ax.set_title("Calibration on held-out digits")
    ax.figure.savefig(folder / "digits-pit.png", dpi=80)
    return dict(scores)


if __name__ == "__main__":
    main()
