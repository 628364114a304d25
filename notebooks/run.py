"""Execute the notebooks, and fail if one raises an error or takes too long.

python notebooks/run.py [--write] [NAME ...]
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

HERE = Path(__file__).parent
LIMIT_SECONDS = 120


def kernel_manager(socket_folder: str) -> AsyncKernelManager:
    # With no folder of installed kernels to look in, "python3" is this interpreter.
    kernels = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=kernels)
    if sys.platform != "win32":
        # Socket files need no open port, which the kernel would warn about.
        manager.transport, manager.ip = "ipc", f"{socket_folder}/kernel"
    return manager


def execute(path: Path, write: bool) -> float:
    """Run one notebook in its own folder, and return the seconds that it took."""
    notebook, start = nbformat.read(path, as_version=4), time.monotonic()
    with tempfile.TemporaryDirectory() as socket_folder:
        NotebookClient(
            notebook,
            km=kernel_manager(socket_folder),
            timeout_func=lambda _: max(1, round(start + LIMIT_SECONDS - time.monotonic())),
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": str(path.parent)}},
        ).execute(cleanup_kc=True)
    seconds = time.monotonic() - start
    if seconds > LIMIT_SECONDS:
        raise TimeoutError(f"it took {seconds:.0f} s, and the limit is {LIMIT_SECONDS} s")
    if write:
        nbformat.write(notebook, path)
    return seconds


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Execute the notebooks.")
    parser.add_argument("names", nargs="*", metavar="NAME", help="a name or path; default: all")
    parser.add_argument("--write", action="store_true", help="store the outputs")
    options = parser.parse_args(arguments)
    known = {path.stem: path for path in sorted(HERE.glob("*.ipynb"))}
    paths = [
        Path(name) if Path(name).is_file() else known.get(Path(name).stem, Path(name))
        for name in options.names or known
    ]
    if missing := [path for path in paths if not path.is_file()]:
        parser.error(f"no notebook {missing[0]}; choose from {', '.join(known)}")
    failed = False
    for path in paths:
        try:
            print(f"{path.name}: {execute(path, options.write):.0f} s", flush=True)
        except (CellExecutionError, CellTimeoutError, DeadKernelError, TimeoutError) as error:
            print(f"{path.name} failed: {error}", file=sys.stderr)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
