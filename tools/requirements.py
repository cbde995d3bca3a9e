"""Print the requirements of one of the project's extras, one a line."""

import sys
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def requirements(extra):
    for requirement in PROJECT["optional-dependencies"][extra]:
        if requirement.startswith("mtot["):
            for other in requirement.removeprefix("mtot[").removesuffix("]").split(","):
                yield from requirements(other)
        else:
            yield requirement


if __name__ == "__main__":
    print(*requirements(sys.argv[1]), sep="\n")
