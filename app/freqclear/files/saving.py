"""Writing a file whole or not at all."""

import os
import shutil
from pathlib import Path


def save(data: bytes, path: Path) -> None:
    """If the disk fills, an earlier file of that name is still there, and no half of a new one."""
    if path.is_symlink() or (path.exists() and not path.is_file()):  # Such as /dev/stdout.
        path.write_bytes(data)
        return
    draft = path.with_name(f".freqclear-{os.urandom(4).hex()}")
    try:
        draft.write_bytes(data)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
