"""What the user wants: risk measures, rules, rulebooks and their files.

measures        `Mean`, `WorstCase`, `VaR` and `CVaR`, for equally likely samples
probabilities   a user's weights: checked, matched by label, and read with their rounding
shares          the measures under such weights, in NumPy for proofs and in JAX for the oracle
bands           lower confidence limits of the measures, as weights by rank
rule, rulebook  rules under a `preorder`, and the comparison of two outcomes
order           the lexicographic order of many outcomes, under a total order of rules
rulebook_toml   a rulebook's own file. Later releases must read each of its versions
rulebook_graph  the priority graphs of ScenicRules and VerifAI
"""
