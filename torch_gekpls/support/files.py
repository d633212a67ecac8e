"""Writing a file so that a failure leaves the old one."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Raise an OSError if `path` cannot be a file."""
    if Path(path).is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if not Path(path).resolve().parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")


def probe_writable(path: PathLike) -> None:
    """The same, by trying: permissions do not tell of a read-only disk."""
    check_writable(path)
    if Path(path).is_file() or not Path(path).exists():
        # Not by `tempfile`, which on Windows takes a refusal for a clash of names, and tries on.
        draft = _draft_of(Path(path).resolve())
        try:
            draft.touch(exist_ok=False)
            draft.unlink()
        except OSError as error:
            raise OSError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` only if the block succeeds."""
    check_writable(path)
    target = Path(path)
    if target.exists() and not target.is_file():  # a device or a pipe cannot be replaced
        yield target
        return
    target = target.resolve()
    draft = _draft_of(target)
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _draft_of(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
