"""Certificates about the true risk. docs/true-risk.md has the argument.

plan       which draws serve what, and the share of the error probability that each use gets
rounds     what is done next, going by the `findings` so far
improving  a round for the policy: `choosing` it with margins, and `testing` it on fresh draws
stage      branch and bound on the lower confidence limits of some first draws, from `relaxing`
results    the result, with `advice` where the draws do not suffice
"""
