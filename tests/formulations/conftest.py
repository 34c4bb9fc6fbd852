import pytest

pytest.register_assert_rewrite("brute")


@pytest.fixture(params=["extensive", "benders"])
def method(request):
    return request.param
