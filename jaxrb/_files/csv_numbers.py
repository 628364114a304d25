"""Reading named columns of numbers from CSV text, without guessing."""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxrb._common.checks import InputError
from jaxrb._files.characters import plain_spaces, show_bytes
from jaxrb._files.csv_doubts import refuse_doubts
from jaxrb._files.csv_layout import Layout, fields, find_layout, is_comment, reader
from jaxrb._files.text import FilePath, error_at

_BATCH_ROWS = 20_000  # Bounds the memory that cells take while they are strings.
_TOTAL_LABELS = frozenset({"total", "totals", "subtotal", "grand total", "sum"})
_GROUPED = re.compile(r"\s*[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}\s*")


def parse_columns(text: str, path: FilePath, columns: Sequence[str]) -> np.ndarray:
    """The values of `columns`, in that order, with a row for each row of data."""
    try:
        lines = plain_spaces(text).split("\n")
        if (layout := find_layout(lines, path, columns)) is None:
            return np.empty((0, len(columns)))
        if not text.isascii():
            refuse_doubts(text.split("\n"), layout, path, columns)
        converter = _Converter(path, columns)
        batches = [converter.convert(*batch) for batch in _batches(lines, layout, path)]
        converter.refuse_ambiguous_mark(layout.separator)
        return np.concatenate(batches)
    except InputError as error:
        shown = show_bytes(str(error))
        if shown == str(error):
            raise
        raise InputError(
            f"{shown}; the code page of the \\x bytes is unknown, so save the file as UTF-8"
        ) from None


def _batches(
    lines: list[str], layout: Layout, path: FilePath
) -> Iterator[tuple[list[int], list[str]]]:
    """The line numbers of some rows at a time, and their wanted cells in one flat list."""
    rows = reader(_without_comments(lines, layout, path), layout.separator)
    line_numbers: list[int] = []
    cells: list[str] = []
    line = layout.start
    try:
        for row in rows:
            line = layout.start + rows.line_num
            if not "".join(row).strip():
                continue
            # A row of another length has shifted columns, for instance by a decimal comma.
            if len(row) < layout.width or "".join(row[layout.width :]).strip():
                problem = f"expected {layout.width} fields, got {len(row)}"
                raise error_at(path, line, f"{problem}: {lines[line - 1][:120]!r}")
            if row[0].rstrip(": ").lower() in _TOTAL_LABELS:
                problem = f"{row[0]!r} looks like a spreadsheet's total; remove or rename the row"
                raise error_at(path, line, problem)
            line_numbers.append(line)
            cells += [row[position] for position in layout.positions]
            if len(line_numbers) == _BATCH_ROWS:
                yield line_numbers, cells
                line_numbers, cells = [], []
    except csv.Error as error:
        problem = f"cannot split {lines[line][:120]!r} into fields: {error}"
        raise error_at(path, line + 1, problem) from None
    yield line_numbers, cells


def _without_comments(lines: list[str], layout: Layout, path: FilePath) -> Iterator[str]:
    data = itertools.islice(lines, layout.start, None)
    for number, line in enumerate(data, start=layout.start + 1):
        if "#" in line:
            before = line.partition("#")[0]
            if is_comment(line):
                is_row = len(fields(line, layout.separator)) == layout.width
                if is_row and 0 not in layout.positions and not line.lstrip().startswith("# "):
                    problem = "could be a comment or a labelled row; remove it or quote the label"
                    raise error_at(path, number, f"{line[:120]!r} {problem}")
                line = ""
            elif len(fields(before, layout.separator)) == layout.width:
                line = before
        yield line.rstrip(" ")


class _Converter:
    """Turns cells into numbers, and holds the whole file to one decimal mark."""

    def __init__(self, path: FilePath, columns: Sequence[str]) -> None:
        self.path = path
        self.columns = columns
        self.first_use: dict[str, tuple[int, str]] = {}  # The line and cell, by mark.
        self.mark_is_decimal = False

    def convert(self, line_numbers: list[int], cells: list[str]) -> np.ndarray:
        width = len(self.columns)
        joined = "\0".join(cells)
        # float() would read 1_000, which in a table is more likely a label than a number.
        plain = joined.replace(",", ".").replace("\u2212", "-").replace("_", "?")
        values = np.fromiter(map(_float_or_nan, plain.split("\0")), np.float64, len(cells))
        if not np.isfinite(values).all():
            index = int(np.argmin(np.isfinite(values)))
            problem = f"{self.columns[index % width]} must be a finite number, got {cells[index]!r}"
            raise error_at(self.path, line_numbers[index // width], problem)
        for mark in ".,":
            if mark in joined and mark not in self.first_use:
                index = next(index for index, cell in enumerate(cells) if mark in cell)
                self.first_use[mark] = line_numbers[index // width], cells[index]
        if len(self.first_use) == 2:
            (first_line, first), (line, cell) = sorted(self.first_use.values())
            problem = f"{cell!r} has another decimal mark than {first!r} on line {first_line}"
            raise error_at(self.path, line, f"{problem}; use one mark and no thousands separators")
        self.mark_is_decimal = self.mark_is_decimal or any(
            ("." in cell or "," in cell) and not _GROUPED.fullmatch(cell) for cell in cells
        )
        return values.reshape(-1, width)

    def refuse_ambiguous_mark(self, separator: str) -> None:
        for mark, (line, cell) in self.first_use.items():
            # Semicolons suggest a locale in which the point groups thousands.
            if not self.mark_is_decimal and (mark == "," or separator == ";"):
                raise error_at(
                    self.path,
                    line,
                    f"{cell!r} is ambiguous: {mark!r} may mark decimals or thousands; "
                    f"write {cell.strip()}0 or {cell.strip().replace(mark, '')}",
                )


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
