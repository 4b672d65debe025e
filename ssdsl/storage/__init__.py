"""Results as versioned JSON files. The format is described in docs/saving.md."""

import os
from typing import Any

from ssdsl.data.guard import COMPLAINTS
from ssdsl.errors import DataError, ModelError, SSDSLError
from ssdsl.storage import files
from ssdsl.storage.results import from_result, to_result

__all__ = ["load", "save"]


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Writes a result to `path`, which keeps what it held until the new file is complete."""
    name = files.name_of(path)
    try:
        content = files.encoded(from_result(result))
    except (SSDSLError, RecursionError) as error:
        raise ModelError(f"Cannot save to '{name}'. {error}") from error
    files.write(name, content)


def load(path: str | os.PathLike[str]) -> Any:
    """The result that `save` wrote to `path`, with its model and data.

    Nothing in the file is run as code. A file that is damaged, or is in a newer format than this
    release knows, raises a `DataError`.
    """
    name = files.name_of(path)
    content = files.read(name)
    try:
        return to_result(files.decoded(content))
    except SSDSLError as error:
        raise DataError(f"Cannot load '{name}'. {error}") from error
    except COMPLAINTS as error:
        cause = f"the entry {error} is missing or unknown" if type(error) is KeyError else error
        raise DataError(f"Cannot load '{name}'. The file is damaged: {cause}.") from error
