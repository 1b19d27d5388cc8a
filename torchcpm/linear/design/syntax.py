"""Read the Python expressions inside a formula without running them."""

import ast
from collections.abc import Iterable

from torchcpm.linear.design.aliases import alias, disguised, with_aliases, with_names

_NUMPY = "abs cbrt ceil clip cos exp expm1 floor log log10 log1p log2 maximum minimum power sign"
_CONTRASTS = "diff helmert poly SAS sum treatment"
_SAFE_CALLS = {
    *("abs", "bs", "C", "cc", "center", "cr", "cs", "exp", "exp2", "I", "log", "log10", "log2"),
    *("poly", "rcs", "scale", "sqrt", "standardize", "Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"np.{name}" for name in f"{_NUMPY} sin sqrt square tanh where".split()),
    *("Censored", "Censored.from_events", "Censored.from_limits", "Censored.from_text"),
    *(f"contr.{name}" for name in _CONTRASTS.split()),
}
_BASES = ("rcs", "bs", "cr", "cs", "cc", "poly")
_SIZES = ("k", "df", "degree")
_TRANSFORM_NAMES = {name for name in _SAFE_CALLS if name.islower() and "." not in name} | {"C", "I"}


def is_python(factor: list[str]) -> bool:
    """A factor is stored as [expression, how formulaic evaluates it]."""
    return factor[1] == "python"


def variable_for(column: str) -> str:
    """What formulaic calls a column, which must not hide a transform such as C."""
    return disguised(column) if column in _TRANSFORM_NAMES else alias(column)


def for_formulaic(factor: list[str]) -> str:
    return ast.unparse(_parse(factor)) if is_python(factor) else variable_for(factor[0])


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


def multiplicands(factor: list[str]) -> list[tuple[str, frozenset[str]]]:
    """What a factor multiplies together, each with the names it reads: x and x for I(x**2)."""
    if not is_python(factor):
        return [(for_formulaic(factor), frozenset([factor[0]]))]

    def split(node: ast.AST) -> list[tuple[str, frozenset[str]]]:
        match node:
            case ast.Constant():
                return []
            case ast.Call(func=ast.Name(id="I"), args=[inner]):
                return split(inner)
            case ast.BinOp(left, ast.Mult(), right):
                return split(left) + split(right)
            case ast.BinOp(left, ast.Div(), ast.Constant()):
                return split(left)
            case ast.BinOp(base, ast.Pow(), ast.Constant(value=int(power))) if 0 < power < 10:
                return split(base) * power
        text = ast.unparse(node)
        names = variables_in([with_names(text, "`"), "python"])
        modules = _names(n.value for n in ast.walk(node) if isinstance(n, ast.Attribute))
        return [(text, frozenset(names) - ({"np", "numpy", "math"} & set(modules)))]

    return split(_parse(factor)) or [(factor[0], frozenset())]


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


def writes_power_as_caret(factor: list[str]) -> bool:
    return is_python(factor) and any(
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.BitXor)
        and not (_may_be_flag(node.left) and _may_be_flag(node.right))
        for node in ast.walk(_parse(factor))
    )


def largest_basis(factor: list[str]) -> int:
    """The most columns that the factor asks any spline or polynomial for, as a written number."""
    sizes = [0]
    for node in ast.walk(_parse(factor)) if is_python(factor) else ():
        if isinstance(node, ast.Call) and ast.unparse(node.func) in _BASES:
            given = [*node.args[1:2], *(k.value for k in node.keywords if k.arg in _SIZES)]
            constants = [each.value for each in given if isinstance(each, ast.Constant)]
            sizes += [each for each in constants if isinstance(each, int)]
    return max(sizes)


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
    tree = ast.parse(with_aliases(factor[0]), mode="eval").body
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    for node in nodes:
        match node:
            case ast.Name(id=name) if name in _TRANSFORM_NAMES and node not in called:
                node.id = variable_for(name)
            case ast.BinOp(left, ast.Add(), right) if _may_be_flag(left) and _may_be_flag(right):
                # Adding flags must count them, where pandas would take their union.
                node.left = ast.BinOp(ast.Constant(1), ast.Mult(), left)
    return tree


def _may_be_flag(node: ast.AST) -> bool:
    logical = isinstance(
        getattr(node, "op", None), ast.Invert | ast.BitAnd | ast.BitOr | ast.BitXor
    )
    return logical or isinstance(node, ast.Compare | ast.Name | ast.Call)


def _names(nodes: Iterable[ast.AST]) -> list[str]:
    return [with_names(node.id) for node in nodes if isinstance(node, ast.Name)]
