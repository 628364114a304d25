import gc

import pytest


@pytest.fixture(autouse=True, scope="module")
def rare_collections():
    """Tracing makes many objects that live on, and each full collection visits them all."""
    usual = gc.get_threshold()
    gc.set_threshold(100_000)
    yield
    gc.set_threshold(*usual)
