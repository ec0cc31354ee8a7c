"""Every Python example in the manual runs, and prints what the page shows."""

import contextlib
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import hastily

ROOT = Path(__file__).parent.parent
RUNNER = runpy.run_path(str(ROOT / "docs" / "write_outputs.py"))
EXAMPLE = RUNNER["EXAMPLE"]
FIGURE = re.compile(r"-?\d[\d,]*(?:\.\d+)?")
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def agree(shown, printed):
    """The same words, and figures within 1% or two in the last digit, as processors differ."""
    if FIGURE.sub(" ", shown).split() != FIGURE.sub(" ", printed).split():
        return False
    olds, news = (FIGURE.findall(text.replace(",", "")) for text in (shown, printed))
    return len(olds) == len(news) and all(
        float(new) == pytest.approx(float(old), 0.01, 2 / 10 ** len(old.partition(".")[2]))
        for old, new in zip(olds, news, strict=True)
    )


def test_a_stale_output_is_noticed():
    assert agree("value  1,000 ± 0.25", "value 1,004 ± 0.26")
    for other in "value 1,020 ± 0.25", "value -1,000 ± 0.25", "fees 1,000 ± 0.25", "value 1,000 ±":
        assert not agree("value 1,000 ± 0.25", other)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path):
    # Those two simulate enough paths to repay better code.
    with contextlib.nullcontext() if page.name in ("README.md", "tutorial.md") else hastily():
        outputs = RUNNER["outputs"](page, tmp_path)
    for shown, printed in outputs:
        assert not re.search(r"\bnan\b", printed)
        assert shown is None or agree(shown, printed), f"run `make docs`:\n{printed}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings], name


def test_the_api_reference_is_current():
    writer = runpy.run_path(str(ROOT / "docs" / "write_api.py"))
    assert writer["PAGE"].read_text("utf-8") == writer["text"](), "run python docs/write_api.py"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if page.name not in readme] == []


def test_a_type_checker_accepts_the_readmes_examples(tmp_path, monkeypatch):
    script = tmp_path / "example.py"
    script.write_text(EXAMPLE.search((ROOT / "README.md").read_text("utf-8"))[1])
    monkeypatch.chdir(ROOT)
    checked = subprocess.run([sys.executable, "-m", "mypy", script], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
