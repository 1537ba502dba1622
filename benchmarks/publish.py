"""Copy the latest tables and figures from build/results into the docs."""

import re
import shutil

from benchmarks.harness import RESULTS, ROOT


def latest(found):
    file = RESULTS / f"{found[1]}.md"
    return f"<!-- {found[1]} -->\n{file.read_text()}<!-- end -->" if file.exists() else found[0]


if __name__ == "__main__":
    for page in (ROOT / "docs").glob("*.md"):
        page.write_text(
            re.sub(r"<!-- ([\w.]+) -->\n.*?<!-- end -->", latest, page.read_text(), flags=re.S)
        )
    for picture in RESULTS.glob("*.png"):
        shutil.copy(picture, ROOT / "docs/images")
