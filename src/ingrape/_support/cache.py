"""A cache of compiled code on disk, which only the user can ask for."""

import os
from pathlib import Path

import jax

from .jax_internals import reset_cache
from .wrong_arguments import wrong_kind


def cache_compiled_code(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled code on disk, so that later processes with problems of the same shapes start sooner.

    This turns on JAX's own cache, for all of the process. Nothing else in the library changes a setting or
    writes a cache. JAX runs what it finds there, so nobody else should be able to write to the folder.

    Args:
        folder: Made if it is missing, and safe to delete. The default is the command line's: `ingrape` in
            `XDG_CACHE_HOME`, or else in `~/.cache`.

    Returns:
        The folder.

    Examples:
        >>> import ingrape as ig
        >>> ig.cache_compiled_code("compiled").name  # doctest: +SKIP
        'compiled'
    """
    if folder is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ingrape"
    if not isinstance(folder, str | os.PathLike):
        raise wrong_kind("folder", "be a path", folder)
    path = Path(folder).expanduser().absolute()
    try:
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError as error:
        raise ValueError(f"cannot keep compiled code in {path}: {error.strerror}.") from error
    if not os.access(path, os.W_OK):
        raise ValueError(f"cannot keep compiled code in {path}: it is not writable.")
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    reset_cache()  # JAX looks at those settings only before it first compiles
    return path
