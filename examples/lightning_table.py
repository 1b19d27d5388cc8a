"""Train on a table with Lightning, then predict from the checkpoint alone."""

from pathlib import Path

import lightning
import pandas as pd

import torchcpm
from torchcpm.lightning import TableDataModule, TabularCPM


def main(folder: Path = Path("runs/table"), epochs: int = 15) -> pd.DataFrame:
    lightning.seed_everything(0)
    tables = TableDataModule(torchcpm.load_nhanes(), "mercury", ["age", "sex", "ethnicity"])
    model = TabularCPM(hidden=[32, 32], bounds=(0.2, None), lr=0.01)
    trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", default_root_dir=folder)
    trainer.fit(model, tables)
    trainer.test(model, tables)
    trainer.save_checkpoint(folder / "model.ckpt")

    new = pd.DataFrame({"age": [10, 40, 70], "sex": "female", "ethnicity": "Asian"})
    dist = TabularCPM.load(folder / "model.ckpt").predict_distribution(new)
    return new.assign(median=dist.icdf(0.5), above_5_8=1 - dist.cdf(5.8))


if __name__ == "__main__":
    print(main())
