"""Let Lightning drive the model for tables, whose schedule is ``tabular.training``'s."""

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import LearningRateFinder, ModelPruning
from torch import Tensor

from torchcpm.inputs.messages import listed
from torchcpm.lightning.data import TableDataModule
from torchcpm.tabular.features import Features
from torchcpm.tabular.model import TableModel
from torchcpm.tabular.options import Options
from torchcpm.tabular.rows import Rows
from torchcpm.tabular.training import Training

# A whole run takes this many epochs, and a Trainer that allows fewer gets a shorter schedule.
EPOCHS = 20
_DEFAULT_BATCH = 256
_SHARED = ("link", "bounds")


def ensemble_options(given: Mapping[str, Any], defaults: Mapping[str, Any]) -> Options:
    """From ``TabularCPM``'s arguments, of which the single network's would be ignored."""
    own = given["ensemble"] if isinstance(given["ensemble"], Mapping) else {}
    known = [each.name for each in fields(Options) if each.name not in _SHARED]
    if unknown := [name for name in own if name not in known]:
        raise ValueError(f"ensemble has no option {listed(unknown)}. Use {listed(known, 20)}.")
    if unused := [n for n in changed(given, defaults) if n not in (*_SHARED, "ensemble")]:
        raise ValueError(
            f"{listed(unused)} is for the single network. The ensemble takes its own options, as "
            "in ensemble={'hidden': [64, 64]}."
        )
    return Options(given["link"], given["bounds"], **own)


def require_usable(callbacks: list[Any]) -> None:
    for callback in callbacks:
        if isinstance(callback, LearningRateFinder | ModelPruning):
            raise ValueError(
                f"{type(callback).__name__} cannot work on the ensemble, whose members share "
                "stacked weights and have several learning rates. Use the single network, or set "
                "ensemble={'learning_rate': ...} or 'hidden' yourself."
            )


def changed(options: Mapping[str, Any], before: Mapping[str, Any]) -> list[str]:
    def plain(value: Any) -> Any:
        return list(value) if isinstance(value, tuple) else value

    return [name for name, value in options.items() if plain(value) != plain(before.get(name))]


def training_rows(tables: TableDataModule) -> Rows:
    rows = tables.splits["train"]
    return Rows(rows.x, rows.y, rows.weights, rows.offset, tables.training_groups).merged()


def restored(saved: Mapping[str, Any], state: Mapping[str, Tensor]) -> TableModel:
    parts = {
        name: {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
        for name, prefix in (("head", "head."), ("network", "backbone."))
    }
    content = {"features": saved["columns"], "outcome": saved["outcome"], "labels": saved["labels"]}
    return TableModel.from_content({**content, **parts})


def untrained(
    tables: TableDataModule, options: Options, dtype: torch.dtype
) -> tuple[TableModel, Training]:
    assert isinstance(tables.encoder, Features)
    # Drawn from torch's global state, so that seed_everything governs it as it does any network.
    seed = int(torch.randint(2**31, (), device="cpu"))
    model = TableModel.untrained(
        tables.encoder, training_rows(tables), tables.labels, options, seed, dtype
    )
    return model, Training(model.network, options, seed)


def plan(training: Training, tables: TableDataModule, trainer: lightning.Trainer) -> Rows:
    rows = training_rows(tables)
    if tables.batch_size != _DEFAULT_BATCH and training.options.batch_size is None:
        training.options = replace(training.options, batch_size=tables.batch_size)
    training.plan(len(rows.x))
    tables.steps_per_epoch = math.ceil(training.steps / EPOCHS)
    limit = trainer.limit_train_batches
    allowed = int(limit * tables.steps_per_epoch) if isinstance(limit, float) else limit
    per_epoch = math.ceil(min(allowed, tables.steps_per_epoch) / trainer.accumulate_grad_batches)
    limits = training.steps, per_epoch * (trainer.max_epochs or -1), trainer.max_steps
    training.steps = min(each for each in limits if each > 0)
    return rows
