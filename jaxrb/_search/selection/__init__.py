"""Which boxes are bisected, along which side, and for how long."""
