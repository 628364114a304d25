"""Refusing CSV text whose columns depend on its code page, or on what a no-break space means."""

import re
from collections.abc import Iterator, Sequence

from jaxrb._common.checks import InputError
from jaxrb._files.characters import BYTE_A0, POSSIBLE_SPACE, plain_spaces
from jaxrb._files.csv_layout import Layout, fields, find_layout, is_comment
from jaxrb._files.text import FilePath, error_at, undecoded_error

# In Shift-JIS, GBK and Big5, the bar is the only separator that can end a two-byte character.
_BAR_AS_TRAIL_BYTE = re.compile("[\udc81-\udcfe]\\|")
_A0_IN_A_WORD = re.compile(rf"(?<=[^\s{BYTE_A0}]){BYTE_A0}+[^\s{BYTE_A0}]")
_QUOTED = re.compile(r'(?<!\S)"[^"]*"')
_GAP = rf"(?:[^\S\x00-\x7f]|{BYTE_A0})"
# As in 1 234, and in 0.123 456.
_GROUPED_DIGITS = re.compile(
    rf"(?<![\w.,])[1-9]\d{{0,2}}{_GAP}\d{{3}}(?!\d)|(?<!\d)\d*[.,]\d{{3}}{_GAP}\d{{1,3}}(?![\d.,])"
)


def refuse_doubts(lines: list[str], layout: Layout, path: FilePath, columns: Sequence[str]) -> None:
    """Check the lines as they were written, given the layout that plain spaces give them."""
    _refuse_hidden_names(lines, layout, path, columns)
    if layout.separator == "|":
        for number, line in _rows(lines, layout):
            if found := _BAR_AS_TRAIL_BYTE.search(line):
                doubt = "the '|' after it could be a separator or half of a character"
                raise undecoded_error(path, number, line, found.start(), doubt)
    elif layout.separator == " ":
        for number, line in _rows(lines, layout):
            if found := _GROUPED_DIGITS.search(_QUOTED.sub('""', line)):
                problem = f"{found[0]!r} could be one number or two; remove the no-break space"
                raise error_at(path, number, f"{problem} or make it an ordinary one")
            # Among numbers alone it cannot be a letter.
            if layout.width > len(columns) and (found := _A0_IN_A_WORD.search(line)):
                doubt = "it could be a separator or a letter"
                raise undecoded_error(path, number, line, found.start(), doubt)


def _rows(lines: list[str], layout: Layout) -> Iterator[tuple[int, str]]:
    """The header and the rows of data that are not plain ASCII, with their line numbers."""
    for index, line in enumerate(lines):
        is_row = index >= layout.start and not line.isascii() and not is_comment(plain_spaces(line))
        if is_row or (layout.has_header and index == layout.start - 1):
            before = line.partition("#")[0]
            is_whole = len(fields(plain_spaces(before), layout.separator)) == layout.width
            yield index + 1, before if is_whole else line


def _refuse_hidden_names(
    lines: list[str], layout: Layout, path: FilePath, columns: Sequence[str]
) -> None:
    """Refuse a byte above the data that, if it were a space, would give other columns."""
    first_row = [plain_spaces(line) for line in lines[layout.start : layout.start + 1]]
    # Titles above a header do not matter. Without a header, any comment might be one.
    for index in range(layout.start - 1 if layout.has_header else 0, layout.start):
        line = plain_spaces(lines[index])
        if found := POSSIBLE_SPACE.search(line):
            try:
                other = find_layout([POSSIBLE_SPACE.sub(" ", line), *first_row], path, columns)
                same = other is None or other.positions == layout.positions
            except InputError:
                same = False
            if not same:
                doubt = "it could change a column's name"
                raise undecoded_error(path, index + 1, line, found.start(), doubt)
