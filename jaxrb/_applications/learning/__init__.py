"""Priorities and thresholds from preferences, and thresholds from demonstrations."""
