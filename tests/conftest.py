import os

# The command line would otherwise keep compiled code in the user's home.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", "")
os.environ.setdefault("MPLBACKEND", "Agg")
# Nearly every test in these compiles a search of its own.
MOSTLY_COMPILING = (
    "tests/minimising/",
    "tests/methods/",
    "tests/random_problems/",
    "tests/search/test_invariants.py",
    "tests/sims/",
    "tests/true_risk/",
)


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: whole drives and other long runs from end to end")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(MOSTLY_COMPILING):
            item.add_marker("slow")
