"""Risk-aware optimal control with rulebooks."""
