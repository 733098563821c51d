"""Output files: checked before any work, and replaced whole or not at all."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from pyml.core.errors import InputError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, *, force: bool = False) -> Path:
    """Refuse an output that cannot be written, or that exists when ``force`` is off."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if path.exists():
        if not path.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        if not force:
            raise InputError(f"{path} exists; choose another name, or replace it with --force (force=True)")
    try:
        with tempfile.TemporaryFile(dir=path.resolve().parent):
            pass
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path


def check_distinct(*paths: PathLike | None) -> None:
    """Not even ``force`` may write an output over an input or over another output."""
    resolved = [Path(path).resolve() for path in paths if path is not None]
    for index, path in enumerate(resolved):
        if path in resolved[:index]:
            raise InputError(f"{path} is named twice; give each file its own name")


def write_whole(path: PathLike, content: bytes | memoryview | Iterable[bytes]) -> None:
    """Write through a neighbour and rename it, so that a kill or a full disk leaves the old file intact."""
    target = Path(path).resolve()
    partial = target.with_name(f".{target.name}.partial")
    try:
        with partial.open("wb") as file:
            file.writelines([content] if isinstance(content, bytes | memoryview) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)
