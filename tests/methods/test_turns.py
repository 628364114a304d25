"""How the work is shared between local search and the boxes."""

import jaxrb as rb
from jaxrb._search.effort import turns


def test_without_a_clock_a_local_search_that_gains_nothing_fades(monkeypatch):
    rulebook = rb.Rulebook([rb.Rule("cost", lipschitz=1e6)])
    problem = rb.Problem(lambda x, _: 1 + x @ x, rulebook, lower=[-1] * 8, upper=[1] * 8)
    monkeypatch.setattr(turns, "PATIENT_TURNS", 50)
    short, long = (rb.solve(problem, bounds="lipschitz", iterations=n) for n in (10_000, 80_000))
    assert long.iterations == 8 * short.iterations
    assert len(short.trace.level) < len(long.trace.level) < 3 * len(short.trace.level)
