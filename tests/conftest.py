"""Set-up that every test shares."""

import signal

import pytest

from ssdsl.compiled.kernels import KERNELS, declared_types

# A shell starts background jobs with Ctrl-C ignored, and the tests that send it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True, scope="session")
def kernels_get_only_their_declared_types():
    """Any other would be compiled at first use, also after `python -m ssdsl compile`."""
    yield
    for (module, name), kernel in KERNELS.items():
        if module.startswith("ssdsl."):
            called = [kinds for kinds in kernel.signatures if "float64*" not in str(kinds)]
            assert set(called) <= {declared_types(kernel)}, (module, name)
