"""The cache on disk serves a kernel only the code that was made from it, for its signature."""

import os
import subprocess
import sys

import pytest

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


# Prints, for each argument, the kernel's value and how many signatures have come from the cache.
PROGRAM = """
import ast, sys
from ssdsl.compiled import kernel
FACTOR = {factor}

@kernel
def scaled(x):
    return x * FACTOR

{before}
for x in map(ast.literal_eval, sys.argv[1:]):
    print(scaled(x), len(scaled.stats.cache_hits))
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
WAIT_FOR_OTHERS = "print('ready', flush=True); sys.stdin.read()"


def write_program(folder, factor, before=""):
    (folder / "program.py").write_text(PROGRAM.format(factor=factor, before=before))


def start(folder, *arguments):
    settings = {"NUMBA_CACHE_DIR": str(folder / "cache"), "NUMBA_DISABLE_JIT": "0"}
    return subprocess.Popen(
        [sys.executable, "-B", folder / "program.py", *arguments],
        env=os.environ | settings | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def output(process):
    with process:
        return process.stdout.read().splitlines()


def cached_files(folder):
    return {path for path in (folder / "cache").rglob("*") if path.is_file()}


@pytest.mark.skipif(sys.platform == "win32", reason="The test limits the size of files.")
def test_a_failed_write_after_an_upgrade_leaves_no_old_code_in_use(tmp_path):
    write_program(tmp_path, factor=2)
    assert output(start(tmp_path, "5")) == ["10 0"]
    assert (old_files := cached_files(tmp_path))

    write_program(tmp_path, factor=3, before=FULL_DISK)
    assert output(start(tmp_path, "5")) == ["15 0"]
    assert cached_files(tmp_path) == old_files

    write_program(tmp_path, factor=3)
    assert output(start(tmp_path, "5")) == ["15 0"]


def test_kernels_beside_the_code_serve_a_user_who_can_write_nowhere(tmp_path):
    beside = "import numba; numba.config.CACHE_DIR = ''"
    write_program(tmp_path, 2, beside)
    assert output(start(tmp_path, "5")) == ["10 0"]
    # numba tries each folder with a temporary file.
    read_only = "import tempfile; tempfile.TemporaryFile = lambda dir: open(dir, 'w')"
    write_program(tmp_path, 2, f"{beside}; {read_only}")
    assert output(start(tmp_path, "5")) == ["10 1"]


def test_two_writers_keep_their_signatures_apart(tmp_path):
    write_program(tmp_path, factor=2, before=WAIT_FOR_OTHERS)
    writers = [start(tmp_path, "5"), start(tmp_path, "0.25")]
    assert [writer.stdout.readline() for writer in writers] == ["ready\n"] * 2
    for writer in writers:
        writer.stdin.close()
    assert [output(writer) for writer in writers] == [["10 0"], ["0.5 0"]]

    write_program(tmp_path, factor=2)
    assert output(start(tmp_path, "0.25", "5")) == ["0.5 1", "10 2"]


def test_a_kernel_that_cannot_be_saved_is_an_error_when_compiling_ahead(tmp_path):
    (tmp_path / "cache").write_text("a file where the folder should be")
    kernel = "('ssdsl.linalg', '_inverse_trace')"
    program = f"from ssdsl.compiled.kernels import compile_kernel; compile_kernel({kernel})"
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DISABLE_JIT": "0"}
    ended = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | settings, capture_output=True, text=True
    )
    assert "could not be saved. Set NUMBA_CACHE_DIR" in ended.stderr


def test_after_compiling_ahead_a_fit_compiles_nothing():
    without_extras = """
import runpy, sys
sys.modules.update(dict.fromkeys("matplotlib nutpie arviz holidays dask sktime openpyxl".split()))
runpy.run_module("ssdsl", run_name="__main__")
"""
    ahead = subprocess.run([sys.executable, "-c", without_extras, "compile"], capture_output=True)
    assert b"kernels are ready" in ahead.stdout
    program = """
import ssdsl as ss
from ssdsl.compiled.kernels import KERNELS
(ss.LocalLevel() + ss.Poisson()).fit([3, 4, 6, 5, 8, 7, 9, 12], backend="sem").states()
print(sum(len(x.stats.cache_hits) for x in KERNELS.values()) > 5)
print(sum(len(x.stats.cache_misses) for x in KERNELS.values()))
"""
    later = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert later.stdout.split() == ["True", "0"]


@pytest.mark.parametrize(("before", "n_lines"), [("", 0), ("sys.modules['ipykernel'] = sys", 1)])
def test_only_someone_who_waits_is_told_why_and_only_once(tmp_path, capfd, before, n_lines):
    write_program(tmp_path, 2, before)
    output(start(tmp_path, "1", "1.5"))
    assert capfd.readouterr().err.count("ssdsl is compiling") == n_lines
    output(start(tmp_path, "1", "1.5"))
    assert not capfd.readouterr().err
