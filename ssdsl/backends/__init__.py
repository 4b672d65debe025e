"""The numeric system, and the backends that solve it on plain arrays."""

from importlib import import_module

from ssdsl.backends.system import Backend
from ssdsl.errors import require_choice

NAMES = ("kalman", "sem")


def backend_named(name: str) -> Backend:
    """The `solve` of the folder of that name, imported on first use."""
    require_choice("backend", name, NAMES)
    return import_module(f"ssdsl.backends.{name}").solve
