"""`ingrape init`."""

from importlib.resources import files
from pathlib import Path

import click

from .._support.archive import require_writable, write_text
from .runtime import DONE, refuse_to_overwrite


def init(path: Path, kind: str, force: bool) -> int:
    path = path / "problem.toml" if path.is_dir() else path
    refuse_to_overwrite([] if force else [path])
    require_writable(path)
    parts = [
        (files("ingrape._cli") / "templates" / f"{name}.toml").read_text("utf-8")
        for name in (kind, "options")
    ]
    write_text(path, "\n".join(parts))
    click.echo(f"Wrote {path}. Edit it, then: ingrape run {path} --out results")
    return DONE
