"""The key of a kernel on disk follows all that the kernel is made from."""

from ssdsl.compiled.cache import _digest

SOURCE = """
from ssdsl.compiled import kernel, routine
FACTOR = {factor}

@routine
def helper(task):
    return task.scaled {operation} FACTOR

@kernel
def scaled(task):
    return helper(task) + task.scaled
"""


def key(factor=2.0, operation="*"):
    namespace = {"__name__": __name__}
    exec(SOURCE.format(factor=factor, operation=operation), namespace)
    return _digest(namespace["scaled"].py_func)


def test_a_change_to_a_helper_or_its_constants_changes_the_key():
    assert key() == key()
    assert len({key(), key(factor=3.0), key(operation="+")}) == 3
