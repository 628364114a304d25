"""One plan: a scene and the ego's state in, a `Problem` and its best policy out.

Once for a scene, `mission` finds a `route`, fits an `axle_path` to it as the `reference_path`, and
reads the `route_law` from the lanes and their `junctions`. Then, at each time step, `replanning`
takes these steps toward a `plan`. None reads a clock, so a seed gives one drive.

prediction   sample `forecasts`: of drivers along `lane_sequences`, and of `pedestrians`
duties       what the lights, the signs and those with priority ask now
local_goal   what the goal asks of this horizon, given the time of `arrival`
simulator    the problem: a policy becomes `curves`, which `rules` and `road_edges` judge
warm_starts  the last plans carried forward, and a fit to the local goal
manoeuvres   more starts for `evolve`
tracking     the car's inputs for one time step
"""
