"""Run the Python code on a page of the manual, in the current folder."""

import re
import sys
from pathlib import Path


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def run(page):
    exec(compile(code_of(page), str(page), "exec"), {})


if __name__ == "__main__":
    run(Path(sys.argv[1]))
