"""Argument checks, labelled arrays, tables and the progress line, which every room uses."""
