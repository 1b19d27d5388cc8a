"""Train on a table with Lightning, then predict from the checkpoint alone."""

from pathlib import Path

import lightning
import pandas as pd
from lightning.pytorch.loggers import CSVLogger

import torchcpm
from torchcpm.lightning import TableDataModule, TabularCPM


def main(folder: Path = Path("runs/table"), epochs: int = 20) -> pd.DataFrame:
    lightning.seed_everything(0)
    tables = TableDataModule(torchcpm.load_nhanes(), "mercury", ["age", "sex", "ethnicity"])
    model = TabularCPM(ensemble=True, bounds=(0.28, None))  # the detection limit
    trainer = lightning.Trainer(max_epochs=epochs, logger=CSVLogger(folder), log_every_n_steps=10)
    trainer.fit(model, tables)
    trainer.test(model, tables)
    trainer.save_checkpoint(folder / "model.ckpt")

    new = pd.DataFrame({"age": [10, 40, 70], "sex": "female", "ethnicity": "Asian"})
    dist = TabularCPM.load(folder / "model.ckpt").predict_distribution(new)
    return new.assign(median=dist.icdf(0.5).numpy(), above_5_8=dist.sf(5.8).numpy())


if __name__ == "__main__":
    print(main())
