import os
import signal
from importlib.util import find_spec
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

matplotlib.use("agg")
# Some tests start a Python of their own, which must find the shared helpers too.
HELPERS = [str(Path(__file__).parents[1] / folder) for folder in ("tests", "validation")]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [*HELPERS, os.environ.get("PYTHONPATH")]))
# A shell starts background jobs with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

#: The optional module behind each mark.
OPTIONAL = {"ida": "sksundae", "assimulo": "assimulo", "dask": "distributed", "files": "openpyxl"}
OPTIONAL |= {"kernels": "enkf_dae._kernels.compiled", "units": "pint", "digits": "flint"}


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """Keep parallel test processes from fighting over the cores."""
    with threadpool_limits(1):
        yield


def pytest_configure(config):
    for mark, module in OPTIONAL.items():
        config.addinivalue_line("markers", f"{mark}: needs the module {module}")


def pytest_runtest_setup(item):
    """Skip a test whose library is absent, or fail it if ENKF_DAE_REQUIRE lists its mark."""
    for mark, module in OPTIONAL.items():
        if item.get_closest_marker(mark) and find_spec(module) is None:
            if mark in os.environ.get("ENKF_DAE_REQUIRE", "").split(","):
                pytest.fail(f"{module} is required here, but is not installed")
            pytest.skip(f"{module} is not installed")
