"""Matplotlib pictures of rulebooks, results, audits, the highway merge and drives.

Each function draws on `ax`, or on a new figure without it, and returns the axes. The exceptions
are the two animations, which return one, and `merge_summary`, which returns a figure.
"""

from jaxrb.plots._audit import lipschitz_audit
from jaxrb.plots._boxes import cover
from jaxrb.plots._graph import rulebook_graph
from jaxrb.plots._histogram import violation_histogram
from jaxrb.plots._merge.limits import merge_limits
from jaxrb.plots._merge.road import merge_animation, merge_road
from jaxrb.plots._merge.summary import merge_summary
from jaxrb.plots._progress import certificates, incumbents
from jaxrb.plots._slopes import lipschitz_map
from jaxrb.plots._sweep import threshold_sweep
from jaxrb.plots._trip import trip_animation, trip_step

__all__ = [
    "certificates",
    "cover",
    "incumbents",
    "lipschitz_audit",
    "lipschitz_map",
    "merge_animation",
    "merge_limits",
    "merge_road",
    "merge_summary",
    "rulebook_graph",
    "threshold_sweep",
    "trip_animation",
    "trip_step",
    "violation_histogram",
]
