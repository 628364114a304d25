"""`solve`: options in, a search set up and run, and a result out.

solve        checks the options, and returns a result whatever happens
methods      the parts that each method hands to the loop
compiling    `Problem.compile` and `enable_cache`
reporting    results, the trace, the progress bar, the callback and checkpoints
resuming     from a search's state to a result's snapshot, and back. `fingerprint` and `rechecking`
             refuse the result of another problem
"""
