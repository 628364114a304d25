"""Lipschitz constants: estimating, watching, auditing and proving them.

constants   those in use, and the watch that raises one when two evaluations contradict it
slopes      slopes between pairs and gradient norms, from which a search estimates its constants
local       constants for the neighbourhood of each evaluation
audit       `audit_lipschitz`, which looks harder, and `findings`, its answer. `climbing` raises
            gradient norms by local search, and `zooming` takes slopes between ever closer policies
bracketing  the audit's proved upper bound
"""
