import os

import pytest


@pytest.fixture(scope="session", autouse=True)
def private_kernel_cache(tmp_path_factory):
    """The tests neither read nor fill the user's cache."""
    os.environ["LINRESP_CACHE_DIR"] = str(tmp_path_factory.mktemp("kernels"))
