"""A rulebook's priorities as a graph."""

from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import FancyArrowPatch

from jaxrb import CVaR, Rule, Rulebook, VaR
from jaxrb.plots._arguments import require
from jaxrb.plots._axes import axes_or_new, literal
from jaxrb.plots._colours import BLACK, BLUE, SKY


def rulebook_graph(rulebook: Rulebook, *, ax: Axes | None = None) -> Axes:
    """Arrows from higher to lower priority. Rules of equal rank share a node."""
    require("rulebook", rulebook, Rulebook)
    depths = [0] * len(rulebook.ranks)
    # Ranks come in order of priority, so a depth is final before an edge starts from it.
    for higher, lower in sorted(rulebook.edges):
        depths[lower] = max(depths[lower], depths[higher] + 1)
    rows = [[i for i, depth in enumerate(depths) if depth == row] for row in range(max(depths) + 1)]
    texts = ["\n".join(_describe(rulebook[name]) for name in rank) for rank in rulebook.ranks]
    columns = max(map(len, rows))
    node_width = 0.6 + 0.075 * max(len(line) for text in texts for line in text.splitlines())
    row_height = 0.45 + 0.32 * max(map(len, rulebook.ranks))
    ax = axes_or_new(ax, ((columns + 0.4) * node_width, len(rows) * row_height))

    box = {"boxstyle": "round,pad=0.4", "fc": to_rgba(SKY, 0.25), "ec": BLUE}
    nodes = []
    for rank, (text, depth) in enumerate(zip(texts, depths, strict=True)):
        x = rows[depth].index(rank) - (len(rows[depth]) - 1) / 2
        nodes.append(ax.text(x, -depth, text, ha="center", va="center", size="small", bbox=box))
    for higher, lower in rulebook.edges:
        start, end = nodes[higher].get_position(), nodes[lower].get_position()
        # An edge that skips a row bends outwards, around the nodes in between.
        bend = 0 if depths[lower] == depths[higher] + 1 else 0.4 if start[0] < 0 else -0.4
        arrow = FancyArrowPatch(
            start,
            end,
            patchA=nodes[higher].get_bbox_patch(),
            patchB=nodes[lower].get_bbox_patch(),
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={bend}",
            mutation_scale=12,
            color=BLACK,
            # A node's outline is known only once its text is drawn.
            zorder=nodes[higher].get_zorder() + 1,
            in_layout=False,
        )
        ax.add_artist(arrow)
    ax.set(xlim=(-columns / 2 - 0.2, columns / 2 + 0.2), ylim=(0.5 - len(rows), 0.5))
    ax.set_axis_off()
    return ax


def _describe(rule: Rule) -> str:
    measure = getattr(rule.risk, "__name__", type(rule.risk).__name__)
    if isinstance(rule.risk, VaR | CVaR):
        measure += f"({rule.risk.tail:g})"
    return literal(f"{rule.name}\n{measure} ≤ {rule.threshold:g} {rule.unit}".rstrip())
