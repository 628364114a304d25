"""Tables of policies, one a row, from .npy or CSV files."""

import os
from collections.abc import Sequence

import numpy as np

from jaxrb._common.checks import MAX_CSV_BYTES, MAX_POLICY_BYTES, InputError, within_limit
from jaxrb._common.types import Points
from jaxrb._files.csv_numbers import parse_columns
from jaxrb._files.text import FilePath, decode_file


def read_policies(path: FilePath, columns: Sequence[str]) -> Points:
    """The policies in a file, as float64 of shape (n, len(columns)).

    A .npy file holds real numbers of that shape, or one policy as a vector. Pickles are refused.

    Any other file is read as CSV:

    - It is in UTF-8, UTF-16 or a legacy code page. A code page is never guessed: the file is
      refused if bytes outside ASCII could change the wanted columns.
    - A no-break space counts as a space, but never separates what could be groups of digits.
    - The separator is a comma, semicolon, tab, bar or spaces. Fields may be quoted.
    - A header names the columns in any order and case. Other columns, and titles above the
      header, are ignored. The header may be a comment, as `numpy.savetxt` writes it.
    - Without a header, every row holds exactly `columns`, in that order.
    - Blank lines, empty rows and `#` comments are skipped.
    - The decimal mark is a point or a comma, the same throughout. Thousands separators are
      refused. So is a file whose every mark could be one: only values like 1,234, or only
      values like 1.234 between semicolons.

    A missing, non-finite or ambiguous value, a row of the wrong length or a row labelled "Total"
    raises an `InputError` with the line and the value. A file without policies raises one too.
    """
    if _is_npy(path):
        policies = _read_npy(path, columns)
    else:
        text = decode_file(path, MAX_CSV_BYTES, "policies in CSV")
        policies = parse_columns(text, path, columns)
    if len(policies) == 0:
        raise InputError(f"{path} holds no policies")
    return policies


def _is_npy(path: FilePath) -> bool:
    # Peeking into a pipe would consume it. decode_file reports files that cannot be opened.
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        start = file.read(6)
    if start.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is an archive such as .npz or .xlsx; save it as .npy or CSV")
    return start == np.lib.format.MAGIC_PREFIX


def _read_npy(path: FilePath, columns: Sequence[str]) -> Points:
    try:
        # Mapping the file checks its size against its header before any memory is taken.
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # A damaged header raises whatever NumPy's parser trips over.
        raise InputError(f"{path} is not a complete .npy file of numbers: {error}") from None
    if stored.dtype.kind not in "iuf":
        raise InputError(f"{path} must hold real numbers, got dtype {stored.dtype}")
    if stored.ndim not in (1, 2) or stored.shape[-1] != len(columns):
        raise InputError(
            f"{path} must have shape (n, {len(columns)}) for {', '.join(columns)}, "
            f"got {stored.shape}"
        )
    within_limit(f"{path}, as float64,", stored.size * 8, MAX_POLICY_BYTES, "policies")
    policies = np.array(stored, dtype=np.float64, order="C", ndmin=2)
    if not np.isfinite(policies).all():
        row, column = np.argwhere(~np.isfinite(policies))[0]
        raise InputError(
            f"{path}, row index {row}: {columns[column]} must be finite, "
            f"got {policies[row, column]}"
        )
    return policies
