"""Tables of text cells, for terminals and notebooks."""

import html
from collections.abc import Iterable, Sequence


def text_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Left-aligned columns under a ruled header.

    >>> print(text_table(["rule", "risk"], [["comfort", "0.6"]]))
    rule     risk
    -------  ----
    comfort  0.6
    """
    body = list(rows)
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    lines = [header, ["-" * width for width in widths], *body]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]], caption: str = "") -> str:
    """An HTML table in which all text is escaped."""
    title = f"<caption>{html.escape(caption)}</caption>" if caption else ""
    body = "".join(_html_row("td", row) for row in rows)
    return f"<table>{title}<thead>{_html_row('th', header)}</thead><tbody>{body}</tbody></table>"


def _html_row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
