"""Print the lowest version of each dependency that pyproject.toml allows, as pins for pip."""

import re
import sys
import tomllib
from pathlib import Path


def pin(requirement: str) -> str:
    specifier, separator, marker = requirement.partition(";")
    found = re.fullmatch(r"\s*([\w.\-]+(?:\[.*\])?).*?>=\s*([\w.]+).*", specifier)
    if found is None:
        sys.exit(f"the dependency {requirement!r} needs a lowest version, written with >=")
    return f"{found[1]}=={found[2]}{separator}{marker}"


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    print("\n".join(map(pin, project["project"]["dependencies"])))
