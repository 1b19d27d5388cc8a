"""The ``torchcpm`` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torchcpm import __version__
from torchcpm.cli import fit, predict
from torchcpm.cli.options import Parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _run(arguments)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough; keep Python from complaining at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}." if error.filename else error)
    except (ValueError, MemoryError) as error:
        _say("error", str(error) or "Out of memory. Use fewer rows or columns.")
    except KeyboardInterrupt:
        return 130
    return 1


def _run(arguments: list[str]) -> int:
    if arguments[:1] == ["train"]:
        from torchcpm.cli import train

        return train.run(arguments[1:])
    parser = Parser(prog="torchcpm", description="Cumulative probability models.")
    parser.add_argument("--version", action="version", version=f"torchcpm {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{fit,predict,train}")
    fit.add_command(commands)
    predict.add_command(commands)
    commands.add_parser("train", help="train a network from a config file, with Lightning")
    options = parser.parse_args(arguments)
    return int(options.run(options))


def _say(kind: str, message: Any) -> None:
    print(f"torchcpm: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say("warning", message)
