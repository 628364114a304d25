"""What can be asked: the box of policies, an oracle, and `Problem`."""
