"""Keeps compiled programs on disk, which the package itself never does."""

import os
import re
import zlib
from pathlib import Path

from numpyro_watson.cli.terminal import say

_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.-]+)'")


def set_cache(is_on: bool) -> None:
    """A folder that the user has given to JAX already is left as it is."""
    import jax

    if not is_on:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.values["jax_compilation_cache_dir"] and (folder := _private_folder()):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def mend_cache(warning: str) -> bool:
    """If JAX warns of a faulty entry, remove it, and return whether no more need be said.

    JAX writes over no entry, so one that a full disk cut short would fail in every later run. JAX
    warns before it compiles, and then writes the entry afresh. Its warning names the function but
    not the entry. If none of that function's entries is seen to be cut short, they all go.
    """
    if not (fault := _FAULT.match(warning)):
        return False
    import jax

    try:
        paths = list(Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{fault[2]}-*"))
        for path in [path for path in paths if not _is_whole(path)] or paths:
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return fault[1] == "reading"


def _is_whole(entry: Path) -> bool:
    """Whether it unpacks by zlib, with which JAX packs an entry unless it finds Zstandard."""
    try:
        return bool(zlib.decompress(entry.read_bytes()))
    except zlib.error:
        return False


def _private_folder() -> str | None:
    """JAX runs what it finds there, so no other user may be able to write to it."""
    import platformdirs

    folder = platformdirs.user_cache_path("numpyro-watson", appauthor=False)
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
        is_shared = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
        if is_shared or not os.access(folder, os.W_OK):
            raise PermissionError("it is not yours alone to write to")
    except OSError as error:
        say(f"Warning: compiled programs are not kept in {folder}: {error.strerror or error}.")
        return None
    return str(folder)
