import math

from gridhedge.formulations.runtime.clock import Clock


def test_a_share_of_no_time_is_no_time():
    assert Clock(0.0).share(0.5) == 0


def test_a_share_is_unlimited_only_without_a_limit():
    assert Clock().share(0.5) == math.inf
    assert 0 < Clock(1e6).share(0.5) <= 5e5
