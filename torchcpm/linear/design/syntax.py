"""Read a formula's text without running it: its brackets, size, column names and expressions."""

import ast
import keyword
import math
import re
from collections.abc import Container, Iterable, Iterator
from itertools import accumulate, pairwise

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
_TOKEN = re.compile(
    r"""Q\(\s*(?P<quote>["'])(?P<quoted>.+?)(?P=quote)\s*\)"""
    r"""|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
    r"|`(?P<ticked>[^`]+)`|(?P<bare>[^\W\d][\w.]*)"
)
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_ALIAS = re.compile(r"_column_((?:[0-9a-f]{2})+)_")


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


def alias(name: str) -> str:
    plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return name if plain and not _ALIAS.search(name) else disguised(name)


def disguised(name: str) -> str:
    return f"_column_{name.encode().hex()}_"


def with_aliases(text: str, columns: Container[str] = ()) -> str:
    """Replace quoted names, and any of ``columns`` written bare, such as wt.kg."""

    def replace(token: re.Match[str]) -> str:
        name = token["quoted"] or token["ticked"]
        if name is None and token["bare"] is not None and token["bare"] in columns:
            name = token["bare"]
        return token[0] if name is None else alias(name)

    return _TOKEN.sub(replace, text)


def with_names(text: str, tick: str = "") -> str:
    return _ALIAS.sub(lambda match: f"{tick}{bytes.fromhex(match[1]).decode()}{tick}", text)


def names_in(text: str) -> set[str]:
    """Every word of a formula that might be a column."""
    return {t["quoted"] or t["ticked"] or t["bare"] for t in _TOKEN.finditer(text)} - {None}


def without_quoted(text: str) -> str:
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def count_dots(formula: str) -> int:
    """How many lone dots, which stand for the other columns, its right-hand side has."""
    return len(re.findall(r"(?<![\w.])\.(?![\w.])", without_quoted(formula).partition("~")[2]))


def bracket_depths(text: str) -> list[int]:
    """How many brackets are open after each character."""
    return list(accumulate((c in "([{") - (c in ")]}") for c in without_quoted(text)))


def _marks(text: str, characters: str) -> list[int]:
    outside = zip(without_quoted(text), bracket_depths(text), strict=True)
    return [i for i, (c, depth) in enumerate(outside) if c in characters and not depth]


def split_outside(text: str, character: str) -> list[str]:
    marks = [-1, *_marks(text, character), len(text)]
    return [text[start + 1 : stop].strip() for start, stop in pairwise(marks)]


def summands(text: str) -> Iterator[tuple[str, str]]:
    text = f"+{text}"
    marks = [*_marks(text, "+-"), len(text)]
    for start, stop in pairwise(marks):
        if piece := text[start + 1 : stop].strip():
            yield text[start], piece


def most_terms(text: str, columns: int) -> float:
    """At most how many terms the right side of a formula expands to. A dot is ``columns``."""
    total = 0.0
    for _, summand in summands(text):
        count = 0.0
        for crossed in split_outside(re.sub(r"\*\*", "^", summand), "*"):
            product = math.prod(_terms_in(each, columns) for each in split_outside(crossed, ":/"))
            count += product + count * product
        total += count
    return total


def _terms_in(operand: str, columns: int) -> float:
    base, *powers = split_outside(operand, "^")
    count = float(columns if base == "." else 1)
    if base.startswith("(") and base.endswith(")"):
        count = most_terms(base[1:-1], columns)
    power = math.prod(float(each) for each in powers if each.isdigit())
    return math.inf if count > 1 and power * math.log(count) > 50 else count**power
