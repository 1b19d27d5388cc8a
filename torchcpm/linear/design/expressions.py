"""The Python expressions inside a formula: their variables, their values, and their safety."""

import ast
from collections.abc import Mapping, MutableMapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names
from formulaic.utils.stateful_transforms import stateful_eval

from torchcpm.censored import Censored
from torchcpm.linear.design.rcs import rcs

FUNCTIONS: dict[str, Any] = {"rcs": rcs, "sqrt": np.sqrt, "abs": np.abs, "Censored": Censored}

_NUMPY = "abs cbrt ceil clip cos exp expm1 floor log log10 log1p log2 maximum minimum power sign"
_CONTRASTS = "diff helmert poly SAS sum treatment"
_SAFE_CALLS = {
    *("abs", "bs", "C", "cc", "center", "cr", "cs", "exp", "exp2", "I", "log", "log10", "log2"),
    *("poly", "rcs", "scale", "sqrt", "standardize", "Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"np.{name}" for name in f"{_NUMPY} sin sqrt square tanh where".split()),
    *(f"contr.{name}" for name in _CONTRASTS.split()),
}


def is_python(factor: list[str]) -> bool:
    """A factor is stored as [expression, how formulaic evaluates it]."""
    return factor[1] == "python"


def variables_in(factor: list[str], within: str | None = None) -> list[str]:
    """The names that a factor reads; with ``within``, only those passed bare to that function."""
    if not is_python(factor):
        return [factor[0]] if factor[1] == "lookup" and within is None else []
    tree, aliases = _parse(factor[0])
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    if within is None:
        called = [call.func for call in calls]
        nodes = [node for node in ast.walk(tree) if node not in called]
    else:
        nodes = [c.args[0] for c in calls if c.args and ast.unparse(c.func) == within]
    return [aliases.get(node.id, node.id) for node in nodes if isinstance(node, ast.Name)]


def evaluate(
    factor: list[str],
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    state: MutableMapping[str, Any],
) -> Any:
    if not is_python(factor):
        return frame[factor[0]]
    columns = {str(name): column for name, column in frame.items()}
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(factor[0], {**TRANSFORMS, **context, **columns}, None, state, None)
    except Exception as error:
        hint = " Pass functions of your own as context=." if isinstance(error, NameError) else ""
        raise ValueError(f"formula: {factor[0]} failed: {error}{hint}") from error


def is_safe(factor: list[str], variables: list[str]) -> bool:
    """Whether a factor from a file only applies known transforms to columns and constants."""
    if not is_python(factor):
        return factor[1] == "lookup" and factor[0] in variables
    try:
        tree, aliases = _parse(factor[0])
    except (SyntaxError, ValueError, IndexError):
        return False

    def safe(node: ast.AST) -> bool:
        match node:
            case ast.Constant(value=str(text)):
                # formulaic pastes expressions into source code between double quotes.
                return not set(text) & set("\"'\\`") and text.isprintable()
            case ast.Constant():
                return True
            case ast.Name(id=name) if aliases.get(name, name) in variables:
                return True
            case ast.Name() | ast.Attribute():
                return ast.unparse(node) in _SAFE_CALLS
            case ast.Call(func=function, args=arguments, keywords=keywords):
                named = all(k.arg and not k.arg.startswith("_") and safe(k.value) for k in keywords)
                return named and ast.unparse(function) in _SAFE_CALLS and all(map(safe, arguments))
            case ast.BinOp(left=left, right=right):
                # A tower of constant powers, or a repeated list, could run for ever.
                reads = any(isinstance(inner, ast.Name) for inner in ast.walk(node))
                endless = isinstance(node.op, ast.Pow | ast.LShift) and not reads
                repeats = any(isinstance(side, ast.List | ast.Tuple) for side in (left, right))
                return not (endless or repeats) and safe(left) and safe(right)
            case ast.UnaryOp(operand=operand):
                return safe(operand)
            case ast.Compare(left=left, comparators=others):
                return all(map(safe, [left, *others]))
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return all(map(safe, items))
        return False

    return safe(tree)


def _parse(expression: str) -> tuple[ast.AST, dict[str, str]]:
    aliases: dict[str, str] = {}
    source = sanitize_variable_names(expression, {}, aliases)
    return ast.parse(source, mode="eval").body, aliases
