"""Who gets effort: which level, local search or the boxes, and when a gap is given up."""
