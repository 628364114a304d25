"""Curves, rectangles and the kinematic bicycle."""
