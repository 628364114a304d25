"""The host-side search loop and its parts."""
