"""One plan: a scene and the ego's state in, a `Problem` and its best policy out.

Once for a scene, `mission` finds a `route` and smooths it into a `reference_path`. Then, at each
time step, `replanning` takes these steps. None reads a clock, so a seed gives one drive.

prediction   sample the others' futures, along `lane_sequences`
local_goal   what the goal asks of this horizon, given the time of `arrival`
simulator    the problem: a policy becomes `curves`, which the `rules` judge
warm_starts  the last plans carried forward, and a fit to the local goal
candidates   the search
"""
