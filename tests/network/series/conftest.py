import pytest

from gridhedge.network import read_series


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="meter.csv", **settings):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(tmp_path / name, **settings)

    return write_and_read
