"""A recurrent network predicts the next count of padded sequences of different lengths.

The data are made up: weekly admissions of wards, whose rate drifts and which join at any time.
"""

from pathlib import Path

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

import torchcpm
from torchcpm.lightning import CPMModule


class Recurrent(nn.Module):
    """(batch, weeks, 1) -> (batch, weeks, outputs)."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.memory, self.out = nn.GRU(1, 16, batch_first=True), torchcpm.mlp(16, [], outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.out(self.memory(x)[0])


def padded(wards: list[Tensor]) -> dict[str, Tensor]:
    counts = pad_sequence(wards, batch_first=True, padding_value=-1)
    past, y = counts[:, :-1, None].clamp(min=0), counts[:, 1:]
    return {"x": past.log1p(), "y": y, "mask": y >= 0}


def main(folder: Path = Path("runs/sequences"), epochs: int = 10) -> dict[str, float]:
    lightning.seed_everything(0)
    drifts = (0.2 * torch.randn(weeks).cumsum(0) for weeks in torch.randint(5, 30, (600,)))
    wards = [torch.poisson((1 + torch.randn(()) + drift).exp()) for drift in drifts]
    parts = wards[:400], wards[400:500], wards[500:]
    train, validation, test = (DataLoader(part, 32, collate_fn=padded) for part in parts)

    every = padded(parts[0])
    head = torchcpm.SmoothCPMHead.from_outcomes(
        every["y"], mask=every["mask"], counts=True, conditioning="scale"
    )
    model = CPMModule(Recurrent(head.in_features), head, lr=0.02)
    trainer = lightning.Trainer(max_epochs=epochs, logger=CSVLogger(folder), log_every_n_steps=4)
    trainer.fit(model, train, validation)
    print("Quantiles (wards, weeks, 3):", trainer.predict(model, test)[0]["quantiles"].shape)
    return dict(trainer.test(model, test)[0])


if __name__ == "__main__":
    main()
