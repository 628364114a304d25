"""Policies that are evaluated besides those in the boxes."""
