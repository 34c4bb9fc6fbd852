import signal

import pytest


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    """A background job starts with Ctrl-C ignored, and a test that sends one would never end."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
