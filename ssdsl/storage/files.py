"""The file around a saved result: its version, checksum and limits, and atomic writing."""

import contextlib
import json
import os
import stat
import zlib

import numpy as np

from ssdsl.errors import DataError
from ssdsl.limits import MAX_FILE_BYTES, MAX_NESTING

FORMAT = "ssdsl"
VERSION = 3
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


class FileError(DataError, OSError):
    """The system refused to read or write a file."""


class NoSuchFile(FileError, FileNotFoundError):
    """The file, or its folder, does not exist."""


def name_of(path: object) -> str:
    if not isinstance(path, str | os.PathLike) or "\0" in (name := os.fsdecode(path)):
        raise DataError(f"`path` must be the name of a file, not {path!r}.")
    return os.path.expanduser(name)


def encoded(body: dict[str, object]) -> bytes:
    """The file that holds `body`."""
    document = {"format": FORMAT, "version": VERSION} | body
    content = (_compact(document | {"checksum": _checksum(document)}) + "\n").encode("ascii")
    _require_limits(content)
    return content


def decoded(content: bytes) -> dict[str, object]:
    """The document in a file, once it is known to be whole and of a known version."""
    _require_limits(content)
    try:
        document = json.loads(content.decode("utf-8-sig"), parse_constant=_refuse_constant)
    except ValueError as error:
        raise DataError(f"The file is cut short, damaged or not JSON: {error}.") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError("The file is not a result that ssdsl saved.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise DataError("The file is damaged: it has no format version.")
    if version > VERSION:
        raise DataError(
            f"The file is in format version {version}, which is newer than the version {VERSION} "
            "that this release reads. Upgrade ssdsl."
        )
    if "checksum" in document and document.pop("checksum") != _checksum(document):
        raise DataError("The file is damaged or was edited: its checksum does not match.")
    return document


def _compact(document: dict[str, object], sort_keys: bool = False) -> str:
    return json.dumps(document, separators=(",", ":"), allow_nan=False, sort_keys=sort_keys)


def _checksum(document: dict[str, object]) -> str:
    """A checksum of the content rather than the bytes, so that a file may be indented."""
    return f"{zlib.crc32(_compact(document, sort_keys=True).encode('ascii')):08x}"


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not a JSON number")


def _require_limits(content: bytes) -> None:
    if len(content) > MAX_FILE_BYTES:
        raise DataError(_too_large(len(content)))
    if _nesting(content) > MAX_NESTING:
        raise DataError(f"The file is nested more deeply than the limit of {MAX_NESTING} levels.")


def _too_large(size: int) -> str:
    return f"The file has {size:,} bytes; the limit is {MAX_FILE_BYTES:,}."


def _nesting(content: bytes) -> int:
    """The depth of the brackets outside strings, found without recursion."""
    unescaped = content.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~(np.logical_xor.accumulate(quotes) | quotes)]
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    return int(np.cumsum(2 * opens.astype(np.int8) - 1, dtype=np.int32).max(initial=0))


def read(name: str) -> bytes:
    try:
        status = os.stat(name)
        if stat.S_ISREG(status.st_mode) and status.st_size <= MAX_FILE_BYTES:
            with open(name, "rb") as file:
                return file.read()
    except OSError as error:
        raise _refusal(f"Cannot load '{name}'", error) from error
    cause = _too_large(status.st_size) if stat.S_ISREG(status.st_mode) else "It is not a file."
    raise DataError(f"Cannot load '{name}'. {cause}")


def write(name: str, content: bytes) -> None:
    """Writes beside the target and then renames, so that no reader sees half a file."""
    target = os.path.realpath(name)  # a link stays a link
    if os.path.exists(target) and not os.path.isfile(target):
        raise FileError(f"Cannot save to '{name}'. It is not a file.")
    draft = os.path.join(os.path.dirname(target), f".ssdsl-{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, "xb") as file:
            with contextlib.suppress(OSError):  # a file that was private stays so
                os.chmod(draft, stat.S_IMODE(os.stat(target).st_mode))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise _refusal(f"Cannot save to '{name}'", error) from error
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)


def _refusal(what: str, error: OSError) -> FileError:
    kind = NoSuchFile if isinstance(error, FileNotFoundError) else FileError
    return kind(f"{what}: {error.strerror or error}.")
