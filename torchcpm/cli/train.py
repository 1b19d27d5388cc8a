"""``torchcpm train``: LightningCLI on a table."""

import warnings
from typing import Any, NoReturn

from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchcpm.cli.options import data_path
from torchcpm.lightning import TableDataModule, TabularCPM

_READER_FLAGS = ("delimiter", "decimal", "encoding", "header-row", "sheet", "missing")


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(f"{message.strip().rstrip('.')}. See torchcpm train --help.")


class _Command(LightningCLI):
    def init_parser(self, **options: Any) -> LightningArgumentParser:
        parser = _Parser(prog="torchcpm train", description="Train a network on a table.")
        parser.add_argument("-c", "--config", action="config", help="a YAML file of these options")
        return parser

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--resume", type=str | None, help="a checkpoint to continue from")


def run(arguments: list[str]) -> int:
    # These are advice for large data sets and for Lightning's own maintainers.
    for noise in ("does not have many workers", "LightningCLI's args parameter", "LeafSpec"):
        warnings.filterwarnings("ignore", f".*{noise}")
    try:
        command = _Command(
            TabularCPM,
            TableDataModule,
            args=[_as_data_option(argument) for argument in arguments],
            run=False,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            trainer_defaults={"max_epochs": 20, "default_root_dir": "runs", "log_every_n_steps": 1},
        )
        _train(command)
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error
    return 0


def _train(command: _Command) -> None:
    trainer, model, tables = command.trainer, command.model, command.datamodule
    tables.data = data_path(tables.data)
    tables.setup()
    if not any(each.monitor for each in trainer.checkpoint_callbacks):  # type: ignore[attr-defined]
        monitor = "val_nll" if len(tables.splits["validation"]) else None
        best = ModelCheckpoint(filename="best", monitor=monitor)
        if trainer.checkpoint_callback is not None:
            trainer.callbacks.insert(-1, best)  # type: ignore[attr-defined]
    trainer.fit(model, datamodule=tables, ckpt_path=command.config["resume"], weights_only=True)
    path = getattr(trainer.checkpoint_callback, "best_model_path", "")
    if path:
        model.load_state_dict(TabularCPM.load(path).state_dict())
    if len(tables.splits["test"]):
        trainer.test(model, datamodule=tables)
    if trainer.is_global_zero:
        if model.hparams["linear"] or not model.hparams["hidden"]:
            print(model.coefficients(tables).to_frame().to_string())
        if path:
            print(f"Checkpoint: {path}")


def _as_data_option(argument: str) -> str:
    """Let the reader's flags be spelt as they are for fit and predict."""
    flag, equals, value = argument.partition("=")
    if flag.removeprefix("--") not in _READER_FLAGS or not flag.startswith("--"):
        return argument
    plus = "+" if flag == "--missing" else ""
    return f"--data.{flag[2:].replace('-', '_')}{plus}{equals}{value}"
