import os

# The command line would otherwise keep compiled code in the user's home.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", "")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: whole drives and other long runs from end to end")
