"""Parsing TOML, with errors that give the line."""

import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from typing import Any

from jaxrb._common.checks import InputError
from jaxrb._files.characters import plain_spaces, show_bytes
from jaxrb._files.text import FilePath, error_at, refuse_undecoded

_TABLE = re.compile(r"""\s*(\[\[?)([\w.\-"' \t]+)\]\]?\s*(#.*)?$""")
_ASSIGNMENT = re.compile(r"""([\w.\-"' \t]+)=""")
# A string that is left open runs to the end of its line or of the text; tomllib reports it.
_STRING_OR_COMMENT = re.compile(
    r'("""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*'?"
    r"|#.*)"
)


def parse_toml(text: str, path: FilePath) -> dict[str, Any]:
    """The tables of TOML text; `path` is for errors."""
    text = _with_plain_syntax(text, path)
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
        shown = show_bytes(repr(lines[line - 1][:80]))
        raise error_at(path, line, f"invalid TOML: {problem}: {shown}") from None


def line_of(text: str, dotted_key: str) -> int | None:
    r"""The line on which TOML text sets a key, or else the table that holds it; best effort.

    Entries of an array of tables are numbered from 0.

    >>> line_of("[[rules]]\nname = 'a'\n[[rules]]\nname = 'b'", "rules.1.name")
    4
    """
    wanted = tuple(dotted_key.split("."))
    holder, depth = None, 0
    for line, key in _keys(plain_spaces(text)):
        if key[: len(wanted)] == wanted:
            return line
        if len(key) > depth and wanted[: len(key)] == key:
            holder, depth = line, len(key)
    return holder


def _with_plain_syntax(text: str, path: FilePath) -> str:
    """TOML text with ordinary spaces outside its strings, and unknown bytes only in comments."""
    if text.isascii():
        return text
    parts, line = _STRING_OR_COMMENT.split(text), 1
    parts[::2] = map(plain_spaces, parts[::2])
    for part in parts:
        if not part.startswith("#"):
            refuse_undecoded(path, line, part)
        line += part.count("\n")
    return "".join(parts)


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
