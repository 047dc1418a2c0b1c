"""Run the Python blocks of Markdown pages, and write their output and pictures into the pages.

What a block prints goes into the `text` block that follows it. A figure that it shows with
`plt.show()` is saved as the image that the page links next.
"""

import argparse
import contextlib
import importlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import matplotlib.pyplot as plt

_CELL = re.compile(
    r"(?P<block>```python\n(?P<code>.*?)```\n)(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?P<link>\n!\[[^\]]*\]\((?P<image>[^)]+)\))?",
    re.DOTALL,
)


class Run(NamedTuple):
    text: str  # the page, with this run's output
    names: dict[str, Any]  # the variables that its code defined


def run(page: Path, save_pictures: bool = False) -> Run:
    """Run a page's blocks in order, in the current folder."""
    names: dict[str, Any] = {}
    importlib.invalidate_caches()  # an earlier page may have put a relative folder on the path

    def run_cell(cell: re.Match) -> str:
        def show() -> None:
            if not cell["image"]:
                raise ValueError(f"{page.name} shows a figure, but no image follows that block")
            target = page.parent / cell["image"] if save_pictures else io.BytesIO()
            plt.savefig(target, dpi=90, bbox_inches="tight")
            plt.close()

        with mock.patch.object(plt, "show", show), contextlib.redirect_stdout(io.StringIO()) as out:
            exec(compile(cell["code"], page.name, "exec"), names)
        printed = "\n".join(map(str.rstrip, out.getvalue().splitlines())).strip("\n")
        return cell["block"] + f"\n```text\n{printed}\n```\n" * bool(printed) + (cell["link"] or "")

    return Run(_CELL.sub(run_cell, page.read_text("utf-8")), names)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=lambda name: Path(name).resolve())
    plt.switch_backend("agg")
    warnings.simplefilter("error", UserWarning)  # a reader would see it, but the page would not
    for page in parser.parse_args().pages:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            Path("examples").symlink_to(Path(__file__).resolve().parents[1] / "examples")
            page.write_text(run(page, save_pictures=True).text, "utf-8")


if __name__ == "__main__":
    main()
