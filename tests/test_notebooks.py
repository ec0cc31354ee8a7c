"""Every notebook runs at reduced size, and is committed with clean outputs."""

import ast
import json
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

FOLDER = Path(__file__).parent.parent / "notebooks"
NAN = re.compile(r"\bnan\b", re.IGNORECASE)
each_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda p: p.stem
)


def code_cells(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def display(*values):
    """Print what Jupyter would show."""
    for value in values:
        if value is not None:
            print(getattr(value, "_repr_html_", lambda: None)() or repr(value))


def run_cell(source, name, variables):
    body = ast.parse(source, name).body
    last = body.pop() if isinstance(body[-1], ast.Expr) else None
    exec(compile(ast.Module(body, []), name, "exec"), variables)
    if last is not None:
        display(eval(compile(ast.Expression(last.value), name, "eval"), variables))


def draw_and_close_figures():
    for figure in map(pyplot.figure, pyplot.get_fignums()):
        figure.draw_without_rendering()
        for line in (line for ax in figure.axes for line in ax.lines):
            assert np.isfinite(line.get_xydata()).all()
        for ax in (ax for ax in figure.axes if ax.has_data()):
            labels = ax.get_title("left"), ax.get_xlabel(), ax.get_ylabel()
            assert all(labels), f"a chart needs a title and two labelled axes, but has {labels}"
        pyplot.close(figure)


@pytest.mark.usefixtures("_hastily")
@each_notebook
def test_notebook_runs_at_reduced_size(path, monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("VAJAX_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    pyplot.close("all")  # any that another test left
    variables = {"__name__": "notebook", "display": display}
    with matplotlib.rc_context(fname=FOLDER / "matplotlibrc"):
        for number, cell in enumerate(code_cells(path), 1):
            name = f"{path.name}, code cell {number}"
            run_cell("".join(cell["source"]), name, variables)
            draw_and_close_figures()
            assert not NAN.search(capsys.readouterr().out), name


@each_notebook
def test_saved_outputs_are_whole_and_clean(path):
    cells = code_cells(path)
    assert "VAJAX_QUICK" in "".join(cells[0]["source"])
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [x for x in outputs if x["output_type"] == "error" or x.get("name") == "stderr"] == []
    pictures = [output.get("data", {}).pop("image/png", None) for output in outputs]
    assert any(pictures)
    text = json.dumps(outputs).replace("\\n", " ")
    assert not NAN.search(text)
    assert not re.search(r"site-packages|/(home|Users|tmp)/|\.py:\d", text)
    assert path.stat().st_size < 450_000
