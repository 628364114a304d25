"""Neural stand-ins for an expensive oracle, with their measured errors.

fitting      `fit_surrogate`, which takes the next three steps
data         reuse evaluations, and make new ones all over the box
network      train on four fifths of them
surrogate    the misses on the rest become the rules' `error`; the real oracle checks a result
"""
