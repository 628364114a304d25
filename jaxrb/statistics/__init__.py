"""What a risk measured on samples says about the distribution they came from.

intervals           `interval`, which picks a method for the measure
_distribution_free  its limits that hold for any number of samples
_weighted           the same intervals under importance weights
margin              `UpperConfidence`, a one-sided bound that a search can optimise against
_estimand           for the true risk: what is certified of a rule, and by which method
_upper              one policy's upper limit, from a `_histogram` of any number of draws
_lower              lower limits, as measures that the prover can bound for all policies at once
"""
