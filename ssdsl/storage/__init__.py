"""Results as versioned JSON files. The format is described in docs/saving.md.

Each kind of model registers how its results are written and read.
"""

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from ssdsl.errors import DataError, ModelError, SSDSLError
from ssdsl.storage import files
from ssdsl.storage.plain import COMPLAINTS

__all__ = ["document_of", "load", "register", "result_in", "save"]

Document = dict[str, Any]  # a JSON object, whose entries a reader checks by `plain.typed`
Saved = TypeVar("Saved")


class _Kind(NamedTuple):
    model_class: type
    write: Callable[..., Document]
    read: Callable[[Document], object]


_KINDS: dict[str, _Kind] = {}


def register(
    kind: str,
    model_class: type,
    write: Callable[[Saved], Document],
    read: Callable[[Document], Saved],
) -> None:
    """`write` makes a document of a result of such a model, and `read` makes the result again.
    A result that has no one model registers its own class."""
    _KINDS[kind] = _Kind(model_class, write, read)


def save(result: object, path: str | os.PathLike[str]) -> None:
    """Writes a result to `path`, which keeps what it held until the new file is complete."""
    name = files.name_of(path)
    try:
        content = files.encoded(document_of(result))
    except (SSDSLError, RecursionError) as error:
        raise ModelError(f"Cannot save to '{name}'. {error}") from error
    files.write(name, content)


def load(path: str | os.PathLike[str]) -> Any:
    """The result that `save` wrote, with its model and data. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    Result or Fit

    Raises
    ------
    DataError
        If the file is damaged, or is in a newer format than this release knows.
    """
    name = files.name_of(path)
    content = files.read(name)
    try:
        return result_in(files.decoded(content))
    except SSDSLError as error:
        raise DataError(f"Cannot load '{name}'. {error}") from error
    except COMPLAINTS as error:
        cause = f"the entry {error} is missing or unknown" if type(error) is KeyError else error
        raise DataError(f"Cannot load '{name}'. The file is damaged: {cause}.") from error


def document_of(result: object) -> Document:
    described = result if isinstance(result, Mapping) else getattr(result, "model", None)
    for name, kind in _KINDS.items():  # a batch goes by its own class, and a result by its model's
        if isinstance(described, kind.model_class):
            return {"kind": name} | kind.write(result)
    raise ModelError(f"Only results of the library's models can be saved, not {result!r:.80}.")


def result_in(document: Document) -> Any:
    if (kind := document["kind"]) not in _KINDS:
        raise DataError(f"This release has no result of kind {kind!r:.40}. A newer one may.")
    return _KINDS[kind].read(document)
