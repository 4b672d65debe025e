"""Results as versioned JSON files. The format is described in docs/saving.md."""

import os
from typing import Any

from ssdsl.errors import DataError, ModelError, SSDSLError
from ssdsl.results.result import Result
from ssdsl.sem.fit import SEMFit
from ssdsl.storage import files, sem, state_space, switching
from ssdsl.storage.plain import COMPLAINTS
from ssdsl.switching import SwitchingResult

__all__ = ["load", "save"]

# Each kind of result, with the module that has its `from_result` and `to_result`.
_KINDS: dict[str, tuple[type, Any]] = {
    "state_space": (Result, state_space),
    "switching": (SwitchingResult, switching),
    "sem": (SEMFit, sem),
}


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Writes a result to `path`, which keeps what it held until the new file is complete."""
    name = files.name_of(path)
    try:
        content = files.encoded(_document_of(result))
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
        return _result_in(files.decoded(content))
    except SSDSLError as error:
        raise DataError(f"Cannot load '{name}'. {error}") from error
    except COMPLAINTS as error:
        cause = f"the entry {error} is missing or unknown" if type(error) is KeyError else error
        raise DataError(f"Cannot load '{name}'. The file is damaged: {cause}.") from error


def _document_of(result: Any) -> dict[str, Any]:
    for kind, (result_class, module) in _KINDS.items():
        if isinstance(result, result_class):
            return {"kind": kind} | module.from_result(result)
    raise ModelError(f"Only results can be saved, not a {type(result).__name__}.")


def _result_in(document: dict[str, Any]) -> Any:
    if (kind := document["kind"]) not in _KINDS:
        raise DataError(f"This release has no result of kind {kind!r:.40}. A newer one may.")
    return _KINDS[kind][1].to_result(document)
