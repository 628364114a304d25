"""Algorithm 1: levels, the cover, incumbents and the budget."""
