"""Files that are written whole or not at all, and checkpoints that a later run resumes from."""

import hashlib
import io
import os
import secrets
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from admblp.errors import DataError, ModelError
from admblp.runtime.processes import from_first

VERSION = 1


@contextmanager
def atomic(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """Open a binary file that replaces `path` only once it is complete."""
    path = Path(path).expanduser()
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        held = ", or close the file if another program has it open" * isinstance(error, PermissionError)
        raise DataError(f"Cannot write {path}: {error.strerror}. Choose another path{held}.") from None
    finally:
        if partial.exists():
            partial.unlink()


class Checkpoint:
    """Named arrays on disk, tied to one job.

    `job` is a pytree that must match exactly, and `marks` (n,) are numbers that must match up to rounding.
    """

    def __init__(self, path: str | os.PathLike, job: Any, marks: Any = ()) -> None:
        self.path, self._marks = Path(path).expanduser(), np.asarray(marks, dtype=float)
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(job):
            digest.update(np.asarray(leaf).tobytes())
        self._job = digest.hexdigest()

    def read(self) -> dict[str, np.ndarray] | None:
        """What was last written, or None if there is no file yet. Only the first process needs the file."""
        contents = None
        if jax.process_index() == 0 and self.path.exists():
            contents = b""
            with suppress(OSError):
                contents = self.path.read_bytes()
        if (contents := from_first(contents)) is None:
            return None
        try:
            with np.load(io.BytesIO(contents), allow_pickle=False) as arrays:
                saved = dict(arrays)
            job, version, marks = str(saved.pop("job")), int(saved.pop("version")), saved.pop("marks")
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise DataError(f"{self.path} is not a checkpoint. Delete it or choose another path.") from None
        if version > VERSION:
            raise DataError(f"{self.path} was written by a newer admblp. Upgrade, or choose another path.")
        alike = marks.shape == self._marks.shape and np.allclose(marks, self._marks, 1e-7, 1e-13, True)
        if job != self._job or not alike:
            raise ModelError(
                f"The checkpoint {self.path} belongs to other data, another model or other settings. "
                "Delete it to start afresh, or choose another path."
            )
        return saved

    def write(self, **arrays: Any) -> None:
        """Replace the file. Of several processes, only the first writes."""
        if jax.process_index() == 0:
            with atomic(self.path) as file:
                np.savez(file, job=self._job, version=VERSION, marks=self._marks, **arrays)
