"""The ``torchcpm`` command."""

import importlib
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from torchcpm import __version__
from torchcpm.cli.arguments import parse

_INTERRUPTED = 130
_TRACEBACK = "TORCHCPM_TRACEBACK"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    is_program = arguments is None
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with warnings.catch_warnings(), _interruptible() if is_program else nullcontext():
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
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get(_TRACEBACK):
            raise
        _say(
            "error", f"unexpected {type(error).__name__}: {error}. Set {_TRACEBACK}=1 to see where."
        )
    return 1


def _run(arguments: list[str]) -> int:
    """Each command imports only what it needs. Lightning parses the flags of ``train``."""
    if arguments[:1] == ["train"]:
        return int(importlib.import_module("torchcpm.cli.train").run(arguments[1:]))
    options = parse(arguments, __version__)
    command = importlib.import_module(f"torchcpm.cli.{options.command.replace('-', '_')}")
    return int(command.run(options))


@contextmanager
def _interruptible() -> Iterator[None]:
    """Let Ctrl-C unwind the work, which removes half-written files."""
    pressed = []
    previous = signal.getsignal(signal.SIGINT)

    def interrupt(*_: Any) -> None:
        pressed.append(True)
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        sys.unraisablehook = lambda _: os._exit(_INTERRUPTED)
        raise KeyboardInterrupt

    if previous is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if pressed:
            # A library may have turned the interruption into an error of its own.
            raise KeyboardInterrupt


def _say(kind: str, message: Any) -> None:
    print(f"torchcpm: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say("warning", message)
