"""The oracle of a plain Python function, and its workers."""
