import os

import casadi
import pytest

from flexmpc_casadi.native.cache import cache_directory
from flexmpc_casadi.native.compiler import ZIG_FOLDER, zig_command

os.environ["MPLBACKEND"] = "Agg"

# These test the code as users get it. All others optimise little, since they build many structures.
FULLY_OPTIMISED = {
    "against_oracle",
    "cache",
    "dual_method",
    "export",
    "paper_values",
    "portability",
    "set_points",
}


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Some samples hold functions that CasADi 3.8 wrote, and no CasADi reads what a later one wrote."""
    try:
        return (yield)
    except RuntimeError as error:
        if casadi.__version__.startswith("3.7.") and "but can only read version" in str(error):
            pytest.skip("the sample needs CasADi 3.8")
        raise


pytest_runtest_setup = pytest_runtest_call


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """One compile cache for the run, shared by its workers, and not the user's."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(
            "FLEXMPC_CACHE", str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache")
        )
        yield


@pytest.fixture(scope="session")
def quick_compiler(tmp_path_factory):
    """The usual compiler with little optimisation and no forced inlining, which takes under half the time.

    Scalar code is fast enough with none at all.
    """
    script = tmp_path_factory.mktemp("compiler") / "cc"
    script.write_text(
        "#!/bin/sh\n"
        'if grep -qs "void multiply_" code.c; then level=g; else level=0; fi\n'
        f'exec {os.environ.get("CC", "cc")} "$@" -O$level -pipe -Dalways_inline=unused\n'
    )
    script.chmod(0o700)
    return str(script)


@pytest.fixture(scope="module", autouse=True)
def compiler_of_module(request, quick_compiler):
    with pytest.MonkeyPatch.context() as patch:
        if request.path.stem.removeprefix("test_") not in FULLY_OPTIMISED:
            patch.setenv("CC", quick_compiler)
        yield


@pytest.fixture(params=["riccati", "ipopt"])
def solver(request):
    return request.param


@pytest.fixture(params=["riccati", "ipopt", "fatrop"])
def any_solver(request):
    return request.param


@pytest.fixture(scope="session")
def zig(private_cache):
    """The path of zig, whose `cc` and `c++` are Clang. It keeps what it builds in the run's cache."""
    command = zig_command()
    if command is None:
        pytest.skip("needs the extra [compiler]")
    cache_directory().mkdir(mode=0o700, exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        for name in ("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"):
            patch.setenv(name, str(cache_directory() / ZIG_FOLDER))
        yield command[0]
