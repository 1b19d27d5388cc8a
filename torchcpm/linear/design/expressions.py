"""The Python expressions inside a formula: their variables, their values, and their safety."""

import ast
import copy
from collections.abc import Iterable, Mapping, MutableMapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from torchcpm.censored import Censored
from torchcpm.linear.design.aliases import alias, with_aliases, with_names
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
_FROM_R = {"factor": "C(x)", "Surv": "Censored.from_events(time, event)"}


def is_python(factor: list[str]) -> bool:
    """A factor is stored as [expression, how formulaic evaluates it]."""
    return factor[1] == "python"


def for_formulaic(factor: list[str]) -> str:
    return with_aliases(factor[0]) if is_python(factor) else alias(factor[0])


def variables_in(factor: list[str], within: str | None = None) -> list[str]:
    """The names that a factor reads; with ``within``, only those passed bare to that function."""
    if not is_python(factor):
        return [factor[0]] if factor[1] == "lookup" and within is None else []
    tree = _parse(factor)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    if within is None:
        called = [call.func for call in calls]
        return _names(node for node in ast.walk(tree) if node not in called)
    return _names(c.args[0] for c in calls if c.args and ast.unparse(c.func) == within)


def flags_in(factor: list[str]) -> list[str]:
    """The names that a factor treats as true or false, with ~, &, | or ^."""
    operands = []
    for node in ast.walk(_parse(factor)) if is_python(factor) else ():
        match node:
            case ast.UnaryOp(op=ast.Invert()):
                operands.append(node.operand)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor()):
                operands += [node.left, node.right]
    return _names(operands)


def evaluate(
    factor: list[str],
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    state: MutableMapping[str, Any],
) -> Any:
    if not is_python(factor):
        return frame[factor[0]]
    columns = {alias(name): frame[name] for name in variables_in(factor) if name in frame}
    scope = {**TRANSFORMS, **{alias(name): value for name, value in context.items()}, **columns}
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(for_formulaic(factor), scope, None, state, None)
    except Exception as error:
        hint, cause = "", with_names(str(error)).rstrip(".")
        if isinstance(error, NameError):
            ours = _FROM_R.get(error.name or "")
            hint = f" Write {ours}." if ours else " Pass functions of your own as context=."
        raise ValueError(f"formula: {factor[0]} failed: {cause}.{hint}") from error


def pools_rows(
    factor: list[str],
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    state: MutableMapping[str, Any],
) -> bool:
    """Whether a row's value depends on the other rows, as in x - mean(x)."""
    if not is_python(factor) or is_safe(factor, list(frame.columns)):
        return False

    def values(rows: Any) -> pd.DataFrame:
        part = frame.iloc[rows].reset_index(drop=True)
        result = evaluate(factor, part, context, copy.deepcopy(state))
        result = getattr(result, "__wrapped__", result)
        return pd.DataFrame(result if isinstance(result, dict) else np.asarray(result))

    whole, parts = values(slice(None)), [np.array([0])]
    for name in set(variables_in(factor)).intersection(frame.columns):
        parts += np.array_split(frame[name].argsort().to_numpy(), 2)
    try:
        for rows in parts:
            expected = whole.iloc[rows].reset_index(drop=True)
            pd.testing.assert_frame_equal(values(rows), expected, check_dtype=False, atol=0)
    except (AssertionError, ValueError):
        return True
    return False


def is_safe(factor: list[str], variables: list[str]) -> bool:
    """Whether a factor from a file only applies known transforms to columns and constants."""
    if not is_python(factor):
        return factor[1] == "lookup" and factor[0] in variables
    try:
        tree = _parse(factor)
    except (SyntaxError, ValueError):
        return False

    def safe(node: ast.AST) -> bool:
        match node:
            case ast.Constant(value=str(text)):
                # formulaic pastes expressions into source code between double quotes.
                return not set(text) & set("\"'\\`") and text.isprintable()
            case ast.Constant():
                return True
            case ast.Name(id=name) if with_names(name) in variables:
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


def _parse(factor: list[str]) -> ast.AST:
    return ast.parse(for_formulaic(factor), mode="eval").body


def _names(nodes: Iterable[ast.AST]) -> list[str]:
    return [with_names(node.id) for node in nodes if isinstance(node, ast.Name)]
