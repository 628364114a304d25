"""`solve`: options in, a search set up and run, and a result out.

solve        checks the `options`, and hands them to one of the next two
as_given     one search on fixed scenarios, or on a deterministic black box
true_risk/   searches on ever more draws, and tests on fresh ones
methods      the parts that each method hands to the loop
compiling    `Problem.compile` and `enable_cache`
reporting    a result whatever happens; the trace, the progress bar, the callback and checkpoints
resuming     from a search's state to a result's snapshot, and back. `fingerprint` and `rechecking`
             refuse the result of another problem
"""
