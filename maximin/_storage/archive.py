"""A zip archive of one JSON document and the arrays that it refers to."""

import io
import json
import os
import secrets
import stat
import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._common import Array
from .migration import migrated
from .values import decode, encode

FORMAT = 4
_DOCUMENT = "maximin.json"


def _checked(path: Any) -> Any:
    if not isinstance(path, str | bytes | os.PathLike) or not os.fspath(path):
        raise TypeError(f"path must be the name of a file; got {path!r}.")
    return path


def _existing(target: Path) -> os.stat_result | None:
    """The status of the file that would be replaced. Raises if it must not be."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist.")
    if not target.exists():
        return None
    if not target.is_file():
        raise OSError(
            f"{str(target)!r} is not a regular file, so it is not replaced. Give the name of a file."
        )
    if not os.access(target, os.W_OK):
        raise PermissionError(f"{str(target)!r} is read-only. Change that, or save under another name.")
    return target.stat()


def _copy_access(scratch: Path, old: os.stat_result) -> None:
    """Give the new file the old one's owner and mode, and never to a group that had no access."""
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(scratch, -1, old.st_gid)
            os.chown(scratch, old.st_uid, -1)
        if scratch.stat().st_gid != old.st_gid:
            mode &= ~stat.S_IRWXG
    scratch.chmod(mode)


def write(path: str | os.PathLike[str], kind: str, contents: dict[str, Any]) -> None:
    """Write a complete file beside `path`, and then move it into place."""
    arrays: list[Array] = []
    encoded = encode(contents, arrays)
    shapes = [array.shape for array in arrays]
    document = json.dumps(
        {"format": FORMAT, "kind": kind, "shapes": shapes, "contents": encoded}, allow_nan=False
    )
    target = Path(os.path.realpath(_checked(path)))
    old = _existing(target)
    scratch = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        # What replaces a file is private until it is whole, and then takes that file's mode.
        with open(scratch, "xb", opener=partial(os.open, mode=0o666 if old is None else 0o600)) as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_DOCUMENT, document)
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_access(scratch, old)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


class _Refused(ValueError):
    """The file may well be sound, and the message says why it is not read."""


def _array(raw: bytes) -> Array:
    """The array in a .npy member, whose header must describe exactly the bytes that follow it."""
    stream = io.BytesIO(raw)
    npy = np.lib.format
    header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = header(stream)
    return (
        np.frombuffer(raw, dtype, offset=stream.tell()).reshape(shape, order="F" if fortran else "C").copy()
    )


def _unpack(file: BinaryIO, name: str, max_bytes: float) -> dict[str, Any]:
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        if (size := sum(member.file_size for member in members)) > max_bytes:
            raise _Refused(
                f"{name!r} would unpack to {size:,} bytes, above the limit of {max_bytes:,.0f}. If it is "
                "not damaged and you trust it, raise max_bytes=."
            )
        unread = {member.filename: member for member in members}

        def read(member: str) -> bytes:
            # Reading to the stated end checks the checksum, and never unpacks more than was stated.
            found = unread.pop(member)
            with archive.open(found) as stream:
                return stream.read(found.file_size + 1)

        text = read(_DOCUMENT)
        stated = json.loads(text)
        if (version := stated["format"]) > FORMAT:
            raise _Refused(
                f"{name!r} has format version {version}, from a newer release; this one reads up to "
                f"{FORMAT}. Upgrade maximin-effects."
            )

        def array(number: int) -> Array:
            found = _array(read(f"{number}.npy"))
            if version >= 4 and list(found.shape) != stated["shapes"][number]:
                raise ValueError("an array has another shape than the document states")
            return found

        document = decode(text, array)
        if unread or version < 1 or len({member.filename for member in members}) < len(members):
            raise ValueError("the members are not those that the document names")
        return document


def read(path: str | os.PathLike[str], max_bytes: float) -> tuple[str, dict[str, Any]]:
    """The kind and the contents of a file, in the current format."""
    with open(_checked(path), "rb") as file:
        try:
            document = _unpack(file, str(path), max_bytes)
            return document["kind"], migrated(document["kind"], document["contents"], document["format"])
        except _Refused as error:
            raise ValueError(*error.args) from None
        except MemoryError:
            raise
        except Exception as error:  # zipfile and NumPy answer damage with a dozen kinds of error
            raise ValueError(
                f"{str(path)!r} is truncated or damaged, or is not a file that maximin saved."
            ) from error
