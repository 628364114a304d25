"""Local search: a problem and starts in, better policies out."""
