"""Lipschitz constants: estimating, watching and auditing them.

constants  those in use, and the watch that raises one when two evaluations contradict it
slopes     slopes between pairs and gradient norms, from which a search estimates its constants
audit      `audit_lipschitz`, which looks harder: `climbing` raises gradient norms by local search,
           and `zooming` takes slopes between ever closer policies
"""
