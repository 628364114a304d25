"""Which of many points lie in which of many boxes."""

import numpy as np

# With fewer comparisons than this to make, they are all made.
COMPARISONS = 2**17


def containing(
    points: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a point's row and the row of a closed box that holds it.

    The points are halved again and again, and each half keeps only the boxes that reach it.
    """
    found = [(np.empty(0, int), np.empty(0, int))]
    waiting = [(np.arange(len(points)), np.arange(len(lower)))] if len(points) else []
    while waiting:
        rows, boxes = waiting.pop()
        least, most = points[rows].min(axis=0), points[rows].max(axis=0)
        for axis in range(min(points.shape[1], 8)):
            boxes = boxes[(lower[boxes, axis] <= most[axis]) & (least[axis] <= upper[boxes, axis])]
        if len(rows) > 1 and len(rows) * len(boxes) * points.shape[1] > COMPARISONS:
            order = np.argsort(points[rows, np.argmax(most - least)])
            waiting += [(half, boxes) for half in np.array_split(rows[order], 2)]
        else:
            here = points[rows, None]
            row, box = np.nonzero(((lower[boxes] <= here) & (here <= upper[boxes])).all(axis=2))
            found.append((rows[row], boxes[box]))
    point_rows, box_rows = zip(*found, strict=True)
    return np.concatenate(point_rows), np.concatenate(box_rows)
