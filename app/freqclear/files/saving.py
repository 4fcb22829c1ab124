"""Writing a file atomically, and without overwriting a person's work."""

import errno
import io
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path


def save(data: bytes, path: Path) -> None:
    """Write a file whole or not at all. If the disk fills, an earlier file is still there."""
    if _is_stream(path):
        path.write_bytes(data)
        return
    with atomic_write(path) as draft:
        draft.write_bytes(data)


def save_output(data: bytes, path: Path, *, is_editable: bool = False) -> Path | None:
    """Save a table, document or picture. It replaces only an earlier one with the same layout.

    Any other file of that name is kept under a numbered name, which is returned. With
    `is_editable`, for tables that people edit and upload again, any file that differs is kept.
    """
    if not has_content(path):
        save(data, path)
        return None
    kept, fingerprint = None, comparable_contents if is_editable else _layout
    if fingerprint(path.read_bytes(), path.suffix) != fingerprint(data, path.suffix):
        names = (path.with_stem(f"{path.stem}.{number}") for number in count(1))
        kept = next(name for name in names if not os.path.lexists(name))
    with atomic_write(path) as draft:
        draft.write_bytes(data)
        if kept:
            with atomic_write(kept) as copy:
                shutil.copy2(path, copy)
    return kept


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a new, empty file, which replaces `path` if the block ends without an error."""
    target = Path(os.path.realpath(path))
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
    draft = target.with_name(f".freqclear-{os.urandom(4).hex()}")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield draft
            os.fsync(file.fileno())  # A power cut must not leave the name on an empty file.
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """Whether it is a pipe or a device. /dev/stdout is one even if the shell redirects it."""
    is_descriptor = path.is_symlink() and path.absolute().parts[1] in ("dev", "proc")
    return is_descriptor or (path.exists() and not path.is_file())


def has_content(path: Path) -> bool:
    return path.is_file() and not _is_stream(path) and path.stat().st_size > 0


def comparable_contents(data: bytes, suffix: str) -> object:
    """Return what to compare of a file. Equal workbooks differ in their times of creation."""
    return _sheets(data, None) if suffix.lower() == ".xlsx" else data


def _layout(data: bytes, suffix: str) -> object:
    """Return a table's header, or the names of a JSON document's fields. A picture has none."""
    match suffix.lower():
        case ".csv":
            return data.decode("utf-8-sig", errors="replace").splitlines()[:1]
        case ".xlsx":
            return _sheets(data, 1)
        case ".json":
            try:
                return set(json.loads(data))
            except (ValueError, TypeError, RecursionError):
                return data
    return None


def _sheets(data: bytes, rows: int | None) -> object:
    from openpyxl import load_workbook  # It is slow to import.

    try:
        with closing(load_workbook(io.BytesIO(data), read_only=True)) as book:
            return [list(sheet.iter_rows(max_row=rows, values_only=True)) for sheet in book]
    except Exception:  # openpyxl has no one error for a file that is not a workbook.
        return data
