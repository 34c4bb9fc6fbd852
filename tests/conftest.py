import os
import signal

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core has a worker of its own
os.environ.setdefault("GRIDHEDGE_COMPILE", "1")  # or small problems would never reach the kernels
# These need no simplex kernel, or other kernels than the first tests do.
APART = "solvers/ series/ feeder/ network/io/ common/ worst_case/ pandapower power_flow _days"
APART += " test_process test_command"


def pytest_collection_modifyitems(items):
    """The second of two workers starts in the middle. Keep it busy while the first compiles."""
    apart = [
        item for item in items if any(word in item.nodeid.split("::")[0] for word in APART.split())
    ]
    held = set(apart)
    rest = [item for item in items if item not in held]
    items[:] = rest[: len(items) // 2] + apart + rest[len(items) // 2 :]


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    """A background job starts with Ctrl-C ignored, and a test that sends one would never end."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
