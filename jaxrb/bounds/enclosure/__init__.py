"""An interpreter that runs a jaxpr on boxes, with affine forms and rounded intervals."""
