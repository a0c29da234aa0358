"""Where compiled forms and kernels are kept. Nothing here is collective, or starts MPI."""

import atexit
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

_TRIAL_BYTES = 4096  # a home that is over its quota still takes an empty file


def is_writable(folder: Path) -> bool:
    """Whether a folder takes a file. It is made if it is missing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(bytes(_TRIAL_BYTES))
    except OSError:
        return False
    return True


@cache
def spare_cache() -> Path:
    """A folder among the temporary files that this user alone can write to.

    Later runs find it again. Code is loaded from it, so if its name is taken by anything that
    another user could change, a new folder serves for this process alone.
    """
    folder = Path(tempfile.gettempdir(), f"rbtofe-cache-{os.getuid()}")
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        private = found.st_uid == os.getuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        if stat.S_ISDIR(found.st_mode) and private:
            return folder
    folder = Path(tempfile.mkdtemp(prefix="rbtofe-cache-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@cache
def ensure_writable_caches() -> None:
    """Point DOLFINx, Numba and Matplotlib to the spare cache if the user's own cannot be written.

    They read these variables as they load, and child processes inherit them.
    """
    try:
        home = Path.home()
    except RuntimeError:  # a container's user can have neither a name nor a home
        os.environ["HOME"] = str(home := spare_cache())
    if not is_writable(Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache", "numba")):
        os.environ["XDG_CACHE_HOME"] = str(spare_cache())
    settings = Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config")
    try:
        (settings / "dolfinx").stat()
    except FileNotFoundError:
        pass
    except OSError:  # DOLFINx and FFCx allow their settings to be missing, but not unreachable
        os.environ["XDG_CONFIG_HOME"] = str(spare_cache())
    if not os.environ.get("MPLCONFIGDIR") and not is_writable(settings / "matplotlib"):
        os.environ["MPLCONFIGDIR"] = str(spare_cache() / "matplotlib")
