"""The manual's examples, as things to run."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def program(page):
    """A page's Python blocks, in order, as one program."""
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))
