"""Keeps machine code in files. A file that is missing, damaged or unwritable only costs time."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# Only a wheel has this folder. `tools/building` fills it: on Linux with shared libraries, and
# elsewhere with objects like the cache's.
BUILT = Path(__file__).with_name("_built")
SOURCE_VERSION_FILE = "source-version"
# Of each kernel, beside the newest: other processors, versions or settings may share a folder.
_KEPT_FILES = 8
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _cache_folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "echo_ddsaf"
        return
    yield Path(__file__).parent / "__pycache__"
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    with suppress(RuntimeError):  # an account with no home
        yield Path(os.environ.get(variable) or usual).expanduser() / "echo_ddsaf"


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def has_built(name: str) -> bool:
    return any(BUILT.glob(f"{name}-*"))


def built_source_version() -> bytes:
    """The digest of the source that the wheel was built from, or nothing."""
    file = BUILT / SOURCE_VERSION_FILE
    return file.read_bytes() if file.exists() else b""


def read(name: str, key: str) -> bytes | None:
    """The code stored under this key, if a whole copy of it exists."""
    for folder in (BUILT, *_cache_folders()):
        with suppress(OSError):
            content = (folder / f"{name}-{key}.code").read_bytes()
            checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(key, code):
                return code
    return None


def write(name: str, key: str, code: bytes) -> bool:
    """Store the code in the first folder that takes it, and say whether one did."""
    for folder in _cache_folders():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                partial = Path(scratch, "partial")
                partial.write_bytes(_checksum(key, code) + code)
                partial.replace(folder / f"{name}-{key}.code")
        except OSError:
            continue
        with suppress(OSError):
            by_age = sorted(folder.glob(f"{name}-*.code"), key=lambda file: file.stat().st_mtime)
            for stale in by_age[: -1 - _KEPT_FILES]:
                stale.unlink()
        return True
    return False
