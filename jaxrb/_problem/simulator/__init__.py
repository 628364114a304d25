"""From a simulator, or any Python function, to the risks of a batch of policies."""
