"""Estimating, watching and auditing Lipschitz constants."""
