import functools
import os
import signal
import subprocess
import threading
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import lfi_torch as lfi

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

OWN_SEED = threading.Event()  # set during a test that --other-seed must leave alone


def pytest_addoption(parser):
    parser.addoption(
        "--other-seed",
        type=int,
        default=0,
        help="add this many thousands to the seed of every run, to find tests that pass by luck",
    )


def pytest_configure(config):
    """Another processor rounds differently, which sends a seeded run down another path."""
    if offset := 1000 * config.getoption("--other-seed"):
        infer = lfi.infer

        @functools.wraps(infer)
        def shifted(*arguments, seed=None, **options):
            stored = options.get("directory") and "format" in os.environ["PYTEST_CURRENT_TEST"]
            valid = type(seed) is int and seed >= 0 and not stored and not OWN_SEED.is_set()
            return infer(*arguments, seed=seed + offset if valid else seed, **options)

        lfi.infer = shifted


def pytest_runtest_setup(item):
    OWN_SEED.set() if item.get_closest_marker("own_seed") else OWN_SEED.clear()
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no GPU")


@pytest.fixture
def interruptible():
    """A shell starts background jobs with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(scope="session")
def program(tmp_path_factory):
    """The compiled simulator, in a folder whose name needs quoting."""
    path = tmp_path_factory.mktemp("my programs") / "model"
    subprocess.run(["cc", Path(__file__).parent / "problem" / "model.c", "-o", path], check=True)
    return path


@pytest.fixture(scope="session")
def lazy_backend():
    """torch's `lazy` device computes real values and rejects CPU operands, as a GPU would."""
    import torch._lazy.ts_backend

    torch._lazy.ts_backend.init()
