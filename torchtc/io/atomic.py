"""Writing files so that a kill or a full disk never leaves half of one."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchtc import checks

PathLike = str | os.PathLike[str]
#: How the names of scratch folders begin.
SCRATCH = ".torchtc-partial-"


def check_writable(path: PathLike, *, overwrite: bool) -> None:
    """Raise now whatever would stop ``path`` from being written later."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise checks.TakenPathError(f"{path} exists already. Choose another name, or ask for it with --overwrite.")
    if not path.parent.is_dir():
        raise checks.MissingPathError(f"The folder {path.parent} does not exist. Create it, or choose another place.")
    if not os.access(path.parent, os.W_OK):
        raise checks.ReadOnlyError(f"The folder {path.parent} is read-only. Choose another place.")


@contextmanager
def replacing(path: PathLike, *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a scratch path with the same name, and move it into place only if the block succeeds."""
    check_writable(path, overwrite=overwrite)
    target = Path(path).resolve()
    with tempfile.TemporaryDirectory(prefix=SCRATCH, dir=target.parent) as scratch:
        draft = Path(scratch) / Path(path).name
        yield draft
        for file in draft.iterdir() if draft.is_dir() else [draft]:
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())
        check_writable(path, overwrite=overwrite)
        if target.is_dir() and draft.is_dir():
            # A folder may hold other files too, so only those of the same name are replaced.
            for file in draft.iterdir():
                file.replace(target / file.name)
            return
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
