"""Bounds of boxes: by proofs, by cuts and by Lipschitz constants."""
