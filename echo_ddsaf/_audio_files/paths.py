"""Output paths: what may be written, and how a file appears whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from echo_ddsaf._errors import EchoError

StrPath = str | os.PathLike[str]


def native_name(path: Path) -> str | bytes:
    """The name for a C library. On Unix it may be in no known encoding, and "-" is no pipe."""
    return str(path.absolute()) if os.name == "nt" else os.fsencode(path.absolute())


def same_file(first: StrPath, second: StrPath) -> bool:
    """Whether two paths lead to one file, by any link. Neither has to exist."""
    try:
        return Path(first).samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def check_output(path: StrPath, *, inputs: Iterable[StrPath] = (), force: bool = False) -> None:
    """Refuse an output that is an input, cannot be written, or exists without `force`."""
    target = Path(os.path.realpath(path))
    for source in inputs:
        if same_file(path, source):
            raise EchoError(f"{path} is the same file as {source}; choose another output name")
    if not target.parent.is_dir():
        raise EchoError(f"{path}: the folder {target.parent} does not exist; create it first")
    if target.exists():
        if not target.is_file():
            raise EchoError(f"{path} is a folder, a device or a pipe; name a file to write")
        if not force:
            raise EchoError(f"{path} exists; choose another name, or replace it with --force")
    if not os.access(target.parent, os.W_OK):
        raise EchoError(f"{path}: the folder {target.parent} is not writable; choose another")


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Give a new empty file that becomes `path` if the block ends well, and vanishes if not.

    Its name does not end like `path`, so tell the writer the format.
    """
    check_output(path, force=True)
    target = Path(os.path.realpath(path))  # write through a link, and keep the link
    partial = target.with_name(f".echo-ddsaf-{secrets.token_hex(6)}.part")
    try:
        partial.touch(exist_ok=False)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        if error.filename not in (None, str(partial)):
            raise  # about some other file that the block touched
        raise write_failure(path, error.strerror or str(error)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_failure(path: StrPath, cause: str) -> EchoError:
    return EchoError(f"cannot write {path}: {cause}; free some space or choose another folder")
