"""Run the Python code on pages of the manual, in the current folder, and refresh what they show.

A `text` block straight after a `python` one holds what that prints.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

BLOCK = re.compile(r"```python\n(?P<code>.*?)```\n(?P<shown>\n```text\n.*?```\n)?", re.DOTALL)


def code_of(page):
    return "\n".join(block["code"] for block in BLOCK.finditer(page.read_text("utf-8")))


def run(page):
    """The page's text, with the output of this run."""
    namespace = {}

    def run_block(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], str(page), "exec"), namespace)
        shown = f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else ""
        return f"```python\n{block['code']}```\n{shown}"

    return BLOCK.sub(run_block, page.read_text("utf-8"))


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:]):
        page.write_text(run(page), "utf-8")
