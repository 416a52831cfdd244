import os

import pytest

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """One compile cache for the run, shared by its workers, and not the user's."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(
            "FLEXMPC_CACHE", str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache")
        )
        yield


@pytest.fixture(params=["riccati", "ipopt"])
def solver(request):
    return request.param


@pytest.fixture(params=["riccati", "ipopt", "fatrop"])
def any_solver(request):
    return request.param
