import pytest

from gridhedge.formulations import linked
from gridhedge.formulations.adversaries import robust

pytest.register_assert_rewrite("brute")


@pytest.fixture(params=["extensive", "benders"])
def method(request):
    return request.param


@pytest.fixture(params=["corners", "milp"])
def proof(request, monkeypatch):
    """Bound a worst point by listing corners, or by the MILPs alone."""
    if request.param == "milp":
        monkeypatch.setattr(robust, "MOST_CORNERS", dict.fromkeys(robust.MOST_CORNERS, 0))


@pytest.fixture
def priced(monkeypatch):
    """Price the linking rows of blocks of any size."""
    monkeypatch.setattr(linked, "LEAST_ROWS", 0)
