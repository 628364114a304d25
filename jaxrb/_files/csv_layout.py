"""Finding a CSV file's separator, header and first row of data."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxrb._files.text import FilePath, error_at

if TYPE_CHECKING:
    from _csv import Reader

# The comma comes late because it may be the decimal mark, and spaces because they may be padding.
_SEPARATORS = (";", "\t", "|", ",", " ")
_MAX_TITLE_LINES = 100
_NUMBER = re.compile(r"[-+\u2212]?([\d.,]*\d[.,]?(e[-+]?\d+)?|nan|inf(inity)?)", re.I)
# A spreadsheet's error value, such as #N/A or #DIV/0!, is a broken row and not a comment.
_COMMENT = re.compile(r"\s*#(?!N/A|NV\b|[A-Z/0]+[!?])")


@dataclass(frozen=True)
class Layout:
    separator: str
    width: int  # Fields in a row.
    positions: tuple[int, ...]  # Where the wanted columns are in a row.
    start: int  # Lines before the data.
    has_header: bool = False  # If so, it is the last of those lines.


def find_layout(lines: list[str], path: FilePath, columns: Sequence[str]) -> Layout | None:
    """The layout of a table that has `columns`; None if there are no rows at all."""
    wanted = [_plain_name(column) for column in columns]
    header: tuple[int, str, list[str]] | None = None
    titles: list[int] = []
    for index, line in enumerate(lines):
        if not line.strip(' \t,;|"') or re.match('"?sep=', line, re.I):
            continue
        separator, names = _names(line, wanted)
        if set(wanted) <= set(names):
            header = index, separator, names
            if not is_comment(line):
                break
        elif is_comment(line):
            if not header and len(names) == len(wanted) and set(names) & set(wanted):
                titles.append(index)  # A commented header with a mistake in it.
        elif _holds_numbers(line, len(wanted)) or len(titles) == _MAX_TITLE_LINES:
            if header or titles:
                break
            return _without_header(lines, index, path, columns)
        elif header:
            break
        else:
            titles.append(index)
    if header:
        return _with_header(lines, *header, path, wanted)
    if not titles:
        return None
    closest = max(titles, key=lambda title: len({*_names(lines[title], wanted)[1]} & {*wanted}))
    names = _names(lines[closest], wanted)[1]
    missing = ", ".join(name for name in wanted if name not in names)
    problem = f"{lines[closest][:120]!r} is neither numbers nor a full header; it lacks {missing}"
    raise error_at(path, closest + 1, problem)


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def reader(lines: Iterable[str], separator: str) -> "Reader":
    """A `csv.reader`, for which the separator " " stands for any run of white space."""
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)


def fields(line: str, separator: str) -> list[str]:
    """The trimmed fields of one line, without the empty ones at its end."""
    try:
        cells = [cell.strip() for cell in next(reader([line.rstrip()], separator))]
    except csv.Error:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _plain_name(name: str) -> str:
    return re.sub(r"[\s_']", "", name).casefold()


def _names(line: str, wanted: list[str]) -> tuple[str, list[str]]:
    """The line read as a header, with the separator that shows most of the wanted names."""
    readings = [
        (separator, [_plain_name(name) for name in fields(text, separator)])
        for text in (_uncommented(line), _uncommented(line).partition("#")[0])
        for separator in _SEPARATORS
    ]
    return max(readings, key=lambda reading: len(set(reading[1]) & set(wanted)))


def _uncommented(line: str) -> str:
    return line.lstrip().lstrip("#") if is_comment(line) else line


def _holds_numbers(line: str, count: int) -> bool:
    """Whether the line could be a row of data, so that it must not be skipped as a title."""
    for separator in _SEPARATORS:
        cells = fields(line.partition("#")[0], separator)
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        if numbers and (numbers == len(cells) or numbers >= count):
            return True
    return False


def _without_header(lines: list[str], start: int, path: FilePath, columns: Sequence[str]) -> Layout:
    for separator in _SEPARATORS:
        cells = fields(lines[start].partition("#")[0], separator)
        if len(cells) == len(columns) and all(map(_NUMBER.fullmatch, cells)):
            return Layout(separator, len(columns), tuple(range(len(columns))), start)
    raise error_at(
        path,
        start + 1,
        f"expected a header or the {len(columns)} numbers {', '.join(columns)}, "
        f"got {lines[start][:120]!r}",
    )


def _with_header(
    lines: list[str],
    index: int,
    separator: str,
    names: list[str],
    path: FilePath,
    wanted: list[str],
) -> Layout:
    for name in wanted:
        if names.count(name) > 1:
            raise error_at(path, index + 1, f"the header names column {name!r} twice")
    if is_comment(lines[index]):
        # numpy.savetxt copies its header as typed, whatever separates the rows.
        first = next((row for row in lines[index:] if row.strip() and not is_comment(row)), "")
        fitting = (s for s in (separator, *_SEPARATORS) if len(fields(first, s)) == len(names))
        separator = next(fitting, separator)
    return Layout(
        separator, len(names), tuple(map(names.index, wanted)), index + 1, has_header=True
    )
