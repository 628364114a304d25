"""Built on the public interface, as `jaxrb.driving` and `jaxrb.plots` are.

sweep        one search for each threshold of a rule
surrogates/  a network in the place of an expensive oracle
learning/    rulebooks from data
cli          the `jaxrb` command. `import jaxrb` loads neither it nor the plots
"""
