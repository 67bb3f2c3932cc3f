"""Redraw the manual's figures by running the code that stands beside them, and the README's by running its demo.

    python validation/figures.py [PAGE.md ...]

paper.py and choosing.py draw the others.
"""

import re
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import matplotlib

from enkf_dae._cli.main import main as command

DOCS = Path(__file__).resolve().parents[1] / "docs"


def main():
    matplotlib.use("agg")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for page in [DOCS / name for name in sys.argv[1:]] or DOCS.glob("*.md"):
            text = page.read_text(encoding="utf-8")
            if names := re.findall(r'savefig\("(.*?)"\)', text):
                exec("".join(re.findall(r"(?s)```python\n(.*?)```", text)), {})
                for name in names:
                    shutil.copy(name, DOCS / "figures")
        if sys.argv[1:]:
            return
        command(["demo", "convex", "--out", "demo", "--dpi", "85"], standalone_mode=False)
        shutil.copy("demo/estimate.png", DOCS / "figures" / "demo.png")


if __name__ == "__main__":
    main()
