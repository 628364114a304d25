"""Reading .npz archives, without pickle."""

import os
import stat
import zipfile
import zlib
from collections.abc import Callable

import numpy as np

from jaxrb._common.checks import MAX_ARRAY_BYTES, InputError, within_limit
from jaxrb._files.text import FilePath

# zipfile raises RuntimeError for a password, or an unknown compression.
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, ValueError, MemoryError, RuntimeError


def read_arrays(
    path: FilePath, kind: str, check: Callable[[dict[str, int]], None]
) -> dict[str, np.ndarray]:
    """Every array of an archive, by name. Before any is read, `check` gets their sizes in bytes."""
    try:
        if isinstance(path, str | os.PathLike):
            status = os.stat(path)
            # An archive is read from its end, which a device may not have.
            if not stat.S_ISREG(status.st_mode):
                raise InputError(f"cannot read {path}: {kind} must be in a regular file")
            within_limit(path, status.st_size, MAX_ARRAY_BYTES, kind)
        with zipfile.ZipFile(path) as archive:
            entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
            sizes = {name: entry.file_size for name, entry in entries.items()}
            within_limit(f"{path}, unpacked,", sum(sizes.values()), MAX_ARRAY_BYTES, kind)
            check(sizes)
            return {
                name: np.lib.format.read_array(archive.open(entry))
                for name, entry in entries.items()
            }
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is truncated, damaged or not an .npz archive: {error}") from None
