"""The one place where text files are decoded, and TOML is parsed."""

import codecs
import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from typing import Any

from jaxrb.checks import MAX_TEXT_BYTES, InputError

FilePath = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_TABLE = re.compile(r"""\s*(\[\[?)([\w.\-"' \t]+)\]\]?\s*(#.*)?$""")
_ASSIGNMENT = re.compile(r"""([\w.\-"' \t]+)=""")


def read_text(path: FilePath) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with plain newlines and no byte-order mark."""
    data = read_bytes(path, MAX_TEXT_BYTES)
    encoding = _encoding_of(data)
    try:
        text = _plain_newlines(data.decode(encoding))
    except UnicodeDecodeError as error:
        line = _plain_newlines(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        problem = f"byte {data[error.start]:#04x} is not {encoding.upper()}; save the file as UTF-8"
        raise error_at(path, line, problem) from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.lstrip("\ufeff")


def read_bytes(path: FilePath, limit: int) -> bytes:
    """The content of a file or pipe of at most `limit` bytes."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected a file's path, got {path!r}")
    try:
        with open(path, "rb") as file:
            # A pipe has no size, so the read is limited too.
            if os.fstat(file.fileno()).st_size <= limit:
                data = file.read(limit + 1)
                if len(data) <= limit:
                    return data
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    raise InputError(f"{path} is larger than the limit of {limit:,} bytes")


def read_toml(path: FilePath) -> dict[str, Any]:
    """The tables of a TOML file."""
    return parse_toml(read_text(path), path)


def parse_toml(text: str, path: FilePath) -> dict[str, Any]:
    """The tables of TOML text; `path` is for errors."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: invalid TOML: nested too deeply") from None
    except ValueError as error:
        # Before Python 3.14 the position is only in the message.
        position = re.search(r"\(at line (\d+)", str(error))
        lines = text.rstrip().split("\n")
        line = min(int(position[1]), len(lines)) if position else len(lines)
        problem = str(error).rsplit(" (at ", 1)[0]
        raise error_at(path, line, f"invalid TOML: {problem}: {lines[line - 1][:80]!r}") from None


def line_of(text: str, dotted_key: str) -> int | None:
    r"""The line on which TOML text sets a key, or else the table that holds it; best effort.

    Entries of an array of tables are numbered from 0.

    >>> line_of("[[rules]]\nname = 'a'\n[[rules]]\nname = 'b'", "rules.1.name")
    4
    """
    wanted = tuple(dotted_key.split("."))
    holder, depth = None, 0
    for line, key in _keys(text):
        if key[: len(wanted)] == wanted:
            return line
        if len(key) > depth and wanted[: len(key)] == key:
            holder, depth = line, len(key)
    return holder


def error_at(path: FilePath, line: int | None, problem: object) -> InputError:
    """An error that says where in a file the problem is."""
    return InputError(f"{path}: {problem}" if line is None else f"{path}, line {line}: {problem}")


def _encoding_of(data: bytes) -> str:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of every ASCII character.
    head = data[:1024]
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) / 4:
        return "utf-16-be"
    return "utf-8"


def _plain_newlines(text: str) -> str:
    # CR CR LF is what Python's csv module writes on Windows without newline="".
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _keys(text: str) -> Iterator[tuple[int, tuple[str, ...]]]:
    """The line and full key of each table heading and assignment."""
    table: tuple[str, ...] = ()
    entries: Counter[tuple[str, ...]] = Counter()
    for line, content in enumerate(text.split("\n"), start=1):
        if heading := _TABLE.match(content):
            table = name = _split_key(heading[2])
            if heading[1] == "[[":
                table = (*name, str(entries[name]))
                entries[name] += 1
            yield line, table
        elif assignment := _ASSIGNMENT.match(content):
            yield line, table + _split_key(assignment[1])


def _split_key(key: str) -> tuple[str, ...]:
    return tuple(part.strip(" \t\"'") for part in key.split("."))
