"""Text and tables that print as text, and show as a page in a notebook."""

from html import escape
from typing import TypeAlias

import pandas as pd

# A line of text, a table of facts, or a table of formatted numbers.
Block: TypeAlias = str | dict[str, str] | pd.DataFrame


class Summary(str):
    """Text that shows itself unquoted at a prompt, and as tables in a notebook."""

    blocks: tuple[Block, ...] = ()

    @classmethod
    def of(cls, blocks: list[Block]) -> "Summary":
        summary = cls("\n".join(map(_as_text, blocks)))
        summary.blocks = tuple(blocks)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # These classes keep a notebook from reading users' dollar signs as mathematics.
        body = "\n".join(_as_html(block) for block in self.blocks or (str(self),) if len(block))
        return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'


def _as_text(block: Block) -> str:
    if isinstance(block, dict):
        return "\n".join(f"{name:<17}{value}" for name, value in block.items())
    if isinstance(block, str):
        return block
    return "\n".join(line.rstrip() for line in block.rename_axis(None).to_string().splitlines())


def _as_html(block: Block) -> str:
    def cell(tag: str, text: object, side: str = "left") -> str:
        # JupyterLab ignores the classes, but never looks for mathematics across two elements.
        inner = escape(str(text)).replace("$", "<span>$</span>")
        return f'<{tag} style="text-align:{side}">{inner}</{tag}>'

    if isinstance(block, str):
        return cell("p", block)
    if isinstance(block, dict):
        rows = [cell("th", name) + cell("td", value) for name, value in block.items()]
    else:
        rows = ["".join(cell("th", name, "right") for name in ("", *block.columns))]
        rows += [
            cell("th", name) + "".join(cell("td", each, "right") for each in line)
            for name, *line in block.itertuples()
        ]
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"
