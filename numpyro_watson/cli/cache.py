"""Keeps compiled programs on disk, which the package itself never does."""

import os
import re

from numpyro_watson.cli.terminal import say


def set_cache(is_on: bool) -> None:
    """A folder that the user has given to JAX already is left as it is."""
    import jax

    if not is_on:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.values["jax_compilation_cache_dir"] and (folder := _private_folder()):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def advice_on_cache(warning: str) -> str | None:
    """JAX writes over no entry, so it would warn in every run of one that a full disk cut short."""
    if not re.match(r"Error (reading|writing) persistent compilation cache entry", warning):
        return None
    import jax

    folder = jax.config.values["jax_compilation_cache_dir"]
    return f"the cache is damaged or its disk is full, which only costs time. Delete {folder}"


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
