"""What a risk measured on samples says about the distribution they came from.

intervals           `interval`, which picks a method for the measure
_distribution_free  its limits that hold for any number of samples
_weighted           the same intervals under importance weights
margin              `UpperConfidence`, a one-sided bound that a search can optimise against
"""
