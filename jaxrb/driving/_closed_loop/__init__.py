"""Driving a scene plan by plan, and judging how it went."""
