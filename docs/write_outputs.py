"""Run the manual's examples and write in what they print: `python docs/write_outputs.py`.

A `text` block straight after a `python` block is its output. A page's examples share their
variables, and run in a scratch folder that holds the repository's `docs` and `examples`.
"""

import base64
import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.M)


def outputs(page: Path, folder: Path) -> list[tuple[str | None, str]]:
    """For each example, the output that the page shows, if any, and what it prints now."""
    variables, pairs = {"__name__": "example"}, []
    with contextlib.chdir(folder):
        for name in ("docs", "examples"):
            shutil.copytree(ROOT / name, name)
        for example in EXAMPLE.finditer(page.read_text("utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(example[1], page.name, "exec"), variables)
            pairs.append((example[2], re.sub(r" +\n", "\n", printed.getvalue())))
    return pairs


def refresh(page: Path, folder: Path) -> None:
    text = page.read_text("utf-8")
    if all(example[2] is None for example in EXAMPLE.finditer(text)):
        return
    pairs = iter(outputs(page, folder))

    def written(example: re.Match[str]) -> str:
        shown, printed = next(pairs)
        output = "" if shown is None else f"\n```text\n{printed}```\n"
        return f"```python\n{example[1]}```\n{output}"

    page.write_text(EXAMPLE.sub(written, text), "utf-8")


def save_waterfall(report: Path) -> None:
    """The chart that the tutorial shows from its report."""
    charts = dict(re.findall(r'<img alt="(.*?)" src="data:.*?,(.*?)"', report.read_text("utf-8")))
    picture = base64.b64decode(charts["What moved the value"])
    (ROOT / "docs" / "tutorial" / "waterfall.svg").write_bytes(picture)


if __name__ == "__main__":
    for path in sorted((ROOT / "docs").rglob("*.md")):
        with tempfile.TemporaryDirectory() as scratch:
            refresh(path, Path(scratch))
            if path.name == "tutorial.md":
                save_waterfall(Path(scratch, "january.html"))
