"""MkDocs hooks. The pages link to files all over the repository, and the site must hold those too.

The README becomes the home page. Any other file outside `docs/` that a page links to gets a page of its own.
"""

import json
import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).resolve().parents[1]
_DOCS = _ROOT / "docs"
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[\w./-]+(?=(?:#[\w-]*)?\))")


def _place(path: Path) -> Path:
    """Where a file of the repository stands in the site."""
    if path.is_relative_to(_DOCS):
        return path.relative_to(_DOCS)
    return Path("index.md" if path == _ROOT / "README.md" else f"repository/{path.relative_to(_ROOT)}.md")


def _fenced(code: str, language: str) -> str:
    return f"````{language}\n{code.rstrip()}\n````"


def _notebook(text: str) -> str:
    parts = []
    for cell in json.loads(text)["cells"]:
        source = "".join(cell["source"])
        parts.append(_fenced(source, "python") if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            if picture := output.get("data", {}).get("image/png"):
                parts.append(f"![This cell's figure](data:image/png;base64,{picture.strip()})")
            elif "text" in output:
                parts.append(_fenced("".join(output["text"]), "text"))
    return "\n\n".join(parts)


def _as_markdown(path: Path) -> str:
    text = path.read_text("utf-8")
    if path.suffix == ".md":
        return text
    if path.suffix == ".ipynb":
        return _notebook(text)
    heading = f"---\nsearch: {{exclude: true}}\n---\n\n# `{path.relative_to(_ROOT).as_posix()}`"
    return f"{heading}\n\n{_fenced(text, path.suffix[1:] or 'text')}"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = [_ROOT / "README.md", *(_DOCS / file.src_uri for file in files.documentation_pages())]
    for page in pages:  # it grows as links are followed

        def relocated(link: re.Match[str], page: Path = page) -> str:
            target = (page.parent / link[0]).resolve()
            if not target.is_file():
                return link[0]  # MkDocs reports it
            if not target.is_relative_to(_DOCS) and target not in pages:
                pages.append(target)
            return Path(os.path.relpath(_place(target), _place(page).parent)).as_posix()

        text, place = _LINK.sub(relocated, _as_markdown(page)), _place(page).as_posix()
        if file := files.get_file_from_path(place):
            file.content_string = text
        else:
            files.append(File.generated(config, place, content=text))
    return files
