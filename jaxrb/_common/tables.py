"""Tables of text cells, for terminals and notebooks."""

import abc
import decimal
import html
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

# What a bound can rest on, from the strongest to the weakest.
EVIDENCE = "proved", "statistical", "given", "estimated", "refuted"


def weakest(evidence: Iterable[str]) -> str:
    return max(evidence, key=EVIDENCE.index, default="proved")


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


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """An HTML table in which all text is escaped."""
    body = "".join(_html_row("td", row) for row in rows)
    return f"<table><thead>{_html_row('th', header)}</thead><tbody>{body}</tbody></table>"


def number(
    value: float, *, round_up: bool = False, round_down: bool = False, digits: int = 4
) -> str:
    """Four significant digits. A bound is rounded outwards, so that its printed value still holds.

    >>> number(0.123412), number(0.123412, round_up=True), number(float("nan"))
    ('0.1234', '0.1235', '-')
    """
    if math.isnan(value):
        return "-"
    if round_up or round_down:
        rounding = decimal.ROUND_CEILING if round_up else decimal.ROUND_FLOOR
        value = float(decimal.Context(digits, rounding).create_decimal(repr(float(value))))
    return f"{value:.{digits}g}"


def excess_and_gap(excess: float, gap: float) -> tuple[str, str]:
    """The gap is rounded up, but not past the excess: there it reads as all of that.

    >>> excess_and_gap(2.79112, 2.79112), excess_and_gap(2.79112, 0.12341)
    (('2.791', '2.791'), ('2.791', '0.1235'))
    """
    whole, part = number(excess), number(gap, round_up=True)
    return whole, whole if gap <= excess and float(whole) < float(part) else part


def _html_row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def plain(value: object) -> Any:
    """Lists, dictionaries and numbers for JSON, with None for what is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Report(abc.ABC):
    """It prints as a table with notes, in a terminal and in a notebook."""

    @abc.abstractmethod
    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows."""

    @abc.abstractmethod
    def notes(self) -> list[str]: ...

    def __repr__(self) -> str:
        return "\n".join([text_table(*self.table()), "", *self.notes()])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes())
        return html_table(*self.table()) + notes


Row = TypeVar("Row")


class RuleTable(Report, Mapping[str, Row]):
    """Findings by rule name."""

    def __init__(self, rows: dict[str, Row]) -> None:
        self._rows = rows

    def __getitem__(self, name: str) -> Row:
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    @abc.abstractmethod
    def header(self) -> list[str]: ...

    @abc.abstractmethod
    def cells(self, row: Row, /) -> list[str]: ...

    def to_dict(self) -> dict[str, Any]:
        """Each rule's fields and verdict, as plain data."""
        rows: dict[str, Any] = self._rows
        return plain({name: vars(row) | {"verdict": row.verdict} for name, row in rows.items()})

    def table(self) -> tuple[list[str], list[list[str]]]:
        return self.header(), [[name, *self.cells(row)] for name, row in self.items()]
