"""MkDocs' hooks. The site has the repository's own layout, so the same links work in both."""

import html
import inspect
import json
import re
import runpy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parent.parent
SOURCES = "*.md", "docs/**/*.md", "docs/**/*.png", "docs/**/*.svg", "docs/*.css", "examples/**/*.*"
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
API = runpy.run_path(str(ROOT / "docs" / "write_api.py"))
GROUPS = {
    f"docs/api/{group.lower().replace(' ', '-')}.md": (group, things)
    for group, things in API["grouped"]().items()
}
EQUATION = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.DOTALL)


class Notebook(File):
    def is_documentation_page(self) -> bool:
        return True


def _notebook(path: Path) -> Iterator[str]:
    """As Markdown, with the outputs that were saved."""
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        yield source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
        for output in cell.get("outputs", ()):
            shown = {kind: "".join(x) for kind, x in output.get("data", {}).items()}
            if "image/png" in shown:
                yield f'<img alt="Chart" src="data:image/png;base64,{shown["image/png"].strip()}">'
            elif "text/html" in shown:
                yield f"<div>{shown['text/html']}</div>"
            else:
                yield f"```text\n{shown.get('text/plain') or ''.join(output['text'])}\n```"


def _docstrings(group: str, things: dict[str, Any]) -> Iterator[str]:
    yield f"# {group}"
    for name, thing in things.items():
        kept = (API["RESULTS"] | API["METHODS"]).get(name, "").split()
        methods = [x for x in kept if inspect.isroutine(getattr(thing, x, None))]
        yield f"## {name}"
        if name not in API["RESULTS"] and name != "InputError":
            # From the object, since a reader of source cannot see a dataclass's arguments.
            yield API["call"](f"vx.{name}", thing)
        options = json.dumps(dict.fromkeys(("members", "inherited_members"), methods or False))
        yield f"::: {thing.__module__}.{thing.__name__}\n    options: {options}"


def on_config(config: Any) -> None:
    config.nav += [
        {"Docstrings": list(GROUPS)},
        {"Notebooks": [f"notebooks/{path.name}" for path in NOTEBOOKS]},
    ]


def on_files(files: Files, config: Any) -> Files:
    site = [file for file in files if file.src_dir != config.docs_dir]  # the theme's
    for path in (path for pattern in SOURCES for path in ROOT.glob(pattern)):
        name = path.relative_to(ROOT).as_posix()
        site.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    for name, group in GROUPS.items():
        site.append(File.generated(config, name, content="\n\n".join(_docstrings(*group))))
    for path in NOTEBOOKS:
        text = "\n\n".join(_notebook(path))
        site.append(Notebook.generated(config, f"notebooks/{path.name}", content=text))
    for file in site:
        file.inclusion = InclusionLevel.INCLUDED
    return Files(site)


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Each name in the API reference leads to its docstring."""
    if page.file.src_uri == "docs/api.md":
        for path, (_group, things) in GROUPS.items():
            for name in things:
                link = f"{path.removeprefix('docs/')}#{name.lower().replace('.', '')}"
                row = rf"^\| (`{re.escape(name)}(\(.*?\))?`) \|"
                markdown = re.sub(row, rf"| [\1]({link}) |", markdown, flags=re.MULTILINE)
    return markdown


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so equations need no script from another site."""

    def mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "[" else "inline")

    return EQUATION.sub(mathml, content)
