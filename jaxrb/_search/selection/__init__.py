"""Which boxes are bisected, and along which side."""
