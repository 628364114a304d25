import jax
import pytest


@pytest.fixture(autouse=True)
def compile_quickly():
    """Compiling is nearly all of these tests' time. The manual's examples run optimised."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
