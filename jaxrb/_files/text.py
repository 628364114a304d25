"""The one place where text files are decoded, and TOML is parsed."""

import codecs
import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from typing import Any

from jaxrb._common.checks import InputError, within_limit
from jaxrb._files.characters import UNDECODED, plain_spaces, show_bytes

FilePath = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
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


def read_text(path: FilePath, limit: int, kind: str) -> str:
    """As `decode_file`, for formats with names: unknown bytes must be 0xA0 or follow a `#`."""
    text = decode_file(path, limit, kind)
    if UNDECODED.search(text):
        # In UTF-8 with a stray byte, blame that byte and not the letters that it casts doubt on.
        as_utf8 = text.encode("ascii", "surrogateescape").decode("utf-8", "surrogateescape")
        lines, strays = text.split("\n"), as_utf8.split("\n")
        for number, (line, stray) in enumerate(zip(lines, strays, strict=True), start=1):
            content = plain_spaces(line).partition("#")[0]
            if UNDECODED.search(content) and not UNDECODED.search(stray):
                refuse_undecoded(path, 1, as_utf8)
            refuse_undecoded(path, number, content)
    return text


def decode_file(path: FilePath, limit: int, kind: str) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with plain newlines and no byte-order mark.

    Of a file in a legacy code page only the ASCII is decoded. The caller must refuse the other
    bytes, which `characters.UNDECODED` finds, wherever they matter.
    """
    data = read_bytes(path, limit, kind)
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or data.startswith(codecs.BOM_UTF8):
            line = _plain_newlines(data[: error.start].decode(encoding, "replace")).count("\n") + 1
            problem = f"byte {data[error.start]:#04x} is not {encoding.upper()}"
            raise error_at(path, line, f"{problem}; save the file as UTF-8") from None
        # Not as UTF-8, which would make wrong letters of the pairs of bytes that happen to fit.
        text = data.decode("ascii", "surrogateescape")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    if "\x1b$" in text:  # Its two-byte characters look like ASCII, separators included.
        raise InputError(f"{path} is in an ISO-2022 encoding; save the file as UTF-8")
    return _plain_newlines(text).lstrip("\ufeff")


def refuse_undecoded(path: FilePath, line: int, text: str) -> None:
    """Refuse text that starts on `line`, if it holds a byte of an unknown code page."""
    if found := UNDECODED.search(text):
        raise undecoded_error(path, line, text, found.start())


def undecoded_error(
    path: FilePath, line: int, text: str, position: int, doubt: str = ""
) -> InputError:
    """An error for the undecoded byte at `position` of text that starts on `line`."""
    start = max(position - 40, text.rfind("\n", 0, position) + 1)
    context = show_bytes(repr(text[start : position + 40].partition("\n")[0].strip()))
    problem = f"byte {ord(text[position]) & 0xFF:#04x} is not UTF-8 in {context}"
    problem += f", and {doubt}" if doubt else ""
    return error_at(
        path, line + text.count("\n", 0, position), f"{problem}; save the file as UTF-8"
    )


def read_bytes(path: FilePath, limit: int, kind: str = "such a file") -> bytes:
    """The content of a file or pipe of at most `limit` bytes; `kind` is for errors."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected a file's path, got {path!r}")
    try:
        with open(path, "rb") as file:
            within_limit(path, os.fstat(file.fileno()).st_size, limit, kind)
            # A pipe has no size, so the read is limited too.
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    if len(data) > limit:
        raise InputError(f"{path} goes on past the limit for {kind}, {limit:,} bytes")
    return data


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
