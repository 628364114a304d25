"""No-break spaces, and the bytes of a file whose code page is unknown.

Such a byte stands in the text as a lone surrogate, as Python's "surrogateescape" leaves it.
"""

import re

NO_BREAK_SPACES = "\u00a0\u202f\u2007"
BYTE_A0 = "\udca0"  # The no-break space of the Windows and ISO code pages.
UNDECODED = re.compile("[\udc80-\udcff]")
# A space in some code page: Windows, DOS, Mac, KOI8, then Shift-JIS, Big5 and GBK or Korean.
POSSIBLE_SPACE = re.compile("[\udca0\udcff\udcca\udc9a]|[\udc81\udca1]@|\udca1\udca1")
# After another such byte, 0xA0 may be the second half of a character.
_LONE_A0 = re.compile("(?<![\udc80-\udcff])\udca0+")


def plain_spaces(text: str) -> str:
    """The text with an ordinary space in the place of each no-break space."""
    if text.isascii():
        return text
    for space in NO_BREAK_SPACES:
        text = text.replace(space, " ")
    return _LONE_A0.sub(lambda run: " " * len(run[0]), text)


def show_bytes(quoted: str) -> str:
    r"""The result of `repr`, with each undecoded byte spelled as a byte.

    >>> print(show_bytes(repr(b"sp\xe4t".decode("ascii", "surrogateescape"))))
    'sp\xe4t'
    """
    return re.sub(r"\\udc([89a-f][0-9a-f])", r"\\x\1", quoted)
