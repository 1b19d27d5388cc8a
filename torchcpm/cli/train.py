"""``torchcpm train``: LightningCLI on a table."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchcpm.cli.options import data_path
from torchcpm.lightning import TableDataModule, TabularCPM

_READER_FLAGS = (
    "delimiter decimal encoding header-row sheet missing not-missing skip-rows keep-rows limit flag"
)
_READER_SWITCHES = {
    "--row-names": "--data.row_names=true",
    "--no-row-names": "--data.row_names=false",
    "--value-labels": "--data.value_labels=true",
    "--no-value-labels": "--data.value_labels=false",
}
_EXAMPLE = (
    "torchcpm train --data.data nhanes --data.outcome mercury --data.features '[age, sex]' "
    "--model.bounds '[0.2, null]' --trainer.max_epochs 3"
)
# Warnings that a user of this command can do nothing about.
_ADVICE = (
    "does not have many workers",
    "CLI's args parameter",
    "LeafSpec",
    "tensorboardX",
    "dirpath has changed",
    "across ranks is zero",
)


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(f"{message.strip().rstrip('.')}. See torchcpm train --help.")


class _Command(LightningCLI):
    def init_parser(self, **options: Any) -> LightningArgumentParser:
        parser = _Parser(
            prog="torchcpm train", description=f"Train a network on a table: {_EXAMPLE}"
        )
        parser.add_argument("-c", "--config", action="config", help="a YAML file of these options")
        return parser

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--resume", type=str | None, help="a checkpoint to continue from")


class _BestCheckpoint(ModelCheckpoint):
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # A resumed run writes to a new folder, and Lightning would forget the best epoch so far.
        if os.path.exists(state_dict["best_model_path"]):
            super().load_state_dict({**state_dict, "dirpath": self.dirpath})


def run(arguments: list[str]) -> int:
    for advice in _ADVICE:
        warnings.filterwarnings("ignore", f"(?s).*{advice}")
    try:
        with _lightning_silenced():
            command = _prepared(arguments)
        _train(command.trainer, command.model, command.datamodule, command.config["resume"])
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error
    return 0


def _prepared(arguments: list[str]) -> _Command:
    """Do everything that bad input can make fail."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        command = _Command(
            TabularCPM,
            TableDataModule,
            args=[_as_data_option(argument) for argument in arguments],
            run=False,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            trainer_defaults={"max_epochs": 20, "default_root_dir": "runs", "log_every_n_steps": 1},
        )
    command.datamodule.data = data_path(command.datamodule.data)
    command.model.trainer = command.trainer
    command.model.build(command.datamodule)
    if command.config["resume"] is not None:
        command.model._require_options_of(TabularCPM.load(command.config["resume"]).hparams)
    return command


def _train(trainer: Any, model: TabularCPM, tables: TableDataModule, resume: str | None) -> None:
    latest = trainer.checkpoint_callback
    if latest is not None and latest.monitor is None and len(tables.splits["validation"]):
        best = _BestCheckpoint(filename="best", monitor="val_nll")
        trainer.callbacks.insert(trainer.callbacks.index(latest), best)
    trainer.fit(model, datamodule=tables, ckpt_path=resume, weights_only=True)
    path = getattr(trainer.checkpoint_callback, "best_model_path", "")
    path = path or getattr(latest, "best_model_path", "")
    if path:
        model.load_state_dict(trainer.strategy.load_checkpoint(path, True)["state_dict"])
    if len(tables.splits["test"]):
        trainer.test(model, datamodule=tables)
    if trainer.is_global_zero:
        sizes = ", ".join(f"{len(rows):,} {name}" for name, rows in tables.splits.items())
        print(f"Rows: {sizes}; {tables.n_dropped:,} dropped for missing values")
        if model.outcome is not None:
            print(f"Outcome: {model.outcome}")
        elif model.hparams["linear"] or not model.hparams["hidden"]:
            print(model.coefficients(tables).to_frame().to_string())
        if path:
            print(f"Checkpoint: {path}")


@contextmanager
def _lightning_silenced() -> Iterator[None]:
    """Keep Lightning's greetings from burying an error message."""
    previous = logging.root.manager.disable
    logging.disable(logging.INFO)
    try:
        yield
    finally:
        logging.disable(previous)


def _as_data_option(argument: str) -> str:
    """Let the reader's flags be spelt as they are for fit and predict."""
    if argument in _READER_SWITCHES:
        return _READER_SWITCHES[argument]
    flag, equals, value = argument.partition("=")
    if flag.removeprefix("--") not in _READER_FLAGS.split() or not flag.startswith("--"):
        return argument
    plus = "+" if flag.endswith(("missing", "rows")) else ""
    return f"--data.{flag[2:].replace('-', '_')}{plus}{equals}{value}"
