"""The one place where text files are decoded."""

import codecs
import os

from jaxrb._common.checks import InputError, within_limit
from jaxrb._files.characters import UNDECODED, plain_spaces, show_bytes

FilePath = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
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
