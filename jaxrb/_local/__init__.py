"""Local search: a problem and starts in, better policies out. It knows nothing of covers.

`descent.py` is the door, and chooses the method. Each is a generator over a `Task` (`task.py`): it
yields policies and is sent their outcomes, so its caller keeps the budget.

    gradients, up to 128 variables   multistart.py, on the pure steps of sqp/ in host_sqp.py
    more, or a custom VJP            augmented_lagrangian.py, on the function in lagrangian.py
    no gradients                     derivative_free.py
    integers                         pattern_search.py; the three above hold them fixed
    rough ground, now and then       evolution.py

`differential_evolution.py` is `evolve`, which users call themselves and which keeps its own budget.
"""
