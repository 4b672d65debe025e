"""`python -m ssdsl compile`: compiles every kernel into the cache, so that no first call waits."""

import argparse
import importlib
import multiprocessing
import os
import pkgutil
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import ssdsl
from ssdsl.compiled.kernels import KERNELS, compile_kernel
from ssdsl.errors import SSDSLError
from ssdsl.optimize.parallel import worker_count
from ssdsl.optimize.progress import Progress

_MOST_WORKERS = 16  # each takes about 0.5 GB, and more would only wait for the largest kernel
_SKIPPED = ("ssdsl.__main__", "ssdsl.sktime", "ssdsl.results.plots.figure")  # two need an extra


def main() -> None:
    parser = argparse.ArgumentParser("python -m ssdsl")
    parser.add_subparsers(dest="command", required=True).add_parser(
        "compile", help="compile every kernel into the cache, on all cores"
    )
    parser.parse_args()
    for module in pkgutil.walk_packages(ssdsl.__path__, "ssdsl."):
        if module.name not in _SKIPPED:
            importlib.import_module(module.name)
    if not KERNELS:
        sys.exit("Compiling is off. Unset NUMBA_DISABLE_JIT.")

    began, context = time.monotonic(), multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(worker_count(), _MOST_WORKERS), context)
    folders = set()
    try:
        with Progress(None, "kernels", len(KERNELS)) as bar:
            for folder in pool.map(compile_kernel, sorted(KERNELS)):
                folders.add(folder)
                bar.tick()
    except SSDSLError as error:
        sys.exit(str(error))
    finally:
        pool.shutdown(cancel_futures=True)
    seconds = time.monotonic() - began
    print(f"{len(KERNELS)} kernels are ready in {os.path.commonpath(folders)} ({seconds:.0f} s).")


if __name__ == "__main__":
    main()
