"""Where independent draws come from, for certificates about the true risk.

distribution  the protocol
simulated     draws that a JAX simulator is run on, and a finite record of them
sampler       a JAX function of a random key
seeds         the seeds of a noisy black box
"""
