"""The public names, arguments and flags. Run this file to print them as JSON."""

import contextlib
import inspect
import io
import json
import re

import torchcpm
from torchcpm.cli import main


def arguments(function):
    """Each as [name, whether it may be given by position, its default]."""
    return [
        [each.name, each.kind <= each.VAR_POSITIONAL, default(each)]
        for each in inspect.signature(function).parameters.values()
    ]


def default(parameter):
    if parameter.kind == parameter.VAR_KEYWORD and parameter.name not in ("values", "kwargs"):
        return "optional"
    return "required" if parameter.default is parameter.empty else repr(parameter.default)


def names():
    found = {}
    for module in (
        torchcpm,
        torchcpm.lightning,
        torchcpm.metrics,
        torchcpm.plots,
        torchcpm.sklearn,
    ):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(item):
                found[path] = arguments(item) if callable(item) else []
                continue
            found[path] = []
            for base in reversed(item.__mro__):
                for member in vars(base) if base.__module__.startswith("torchcpm") else ():
                    if member == "__init__" or not member.startswith(("_", "set_")):
                        value = getattr(item, member)
                        found[f"{path}.{member}"] = arguments(value) if callable(value) else []
    return found


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    usage = re.findall(r"^  (?:-\w(?: \w+)?, )?(--[\w.-]+)", text.getvalue(), re.MULTILINE)
    return [flag for flag in dict.fromkeys(usage) if not flag.startswith("--trainer.")]


def interface():
    commands = ("fit", "fit-many", "predict", "train")
    return {**names(), **{f"torchcpm {command}": flags(command) for command in commands}}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
