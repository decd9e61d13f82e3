"""The sums of a strip: what each cluster adds to the score and the bread."""

from typing import NamedTuple

from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import Strip, lanes, where
from geesim.estimators.fused.laid import Found, Work


class Span(NamedTuple):
    """Which of a strip's columns make which sums, over so many `rows`.

    The columns from `left` on weigh the equations from `equation` to `last` - 1. The first columns are the derivatives
    in the parameters from `parameter` to `last` - 1, and the next is the residual. The bread may be `symmetric`.
    """

    rows: int
    left: int
    equation: int
    parameter: int
    last: int
    symmetric: bool


@bare_kernel
def add_sums(r: int, s: int, count: Strip, span: Span, centred: bool, work: Out[Work], found: Out[Found]) -> None:
    """Add the sums over rows of precision times a left column times a first one.

    If `centred`, each left column first loses its sum with the weights in `work.spare[1]`.
    """
    columns, precision, sums = lanes(work.columns), lanes(work.precision), lanes(work.sums)
    scaled, share, width = lanes(work.spare)[0], lanes(work.spare)[1], span.last - span.parameter
    for i in range(span.equation, span.last):
        left, centre = columns[span.left + i - span.equation], 0.0
        for c in range(span.rows if centred else 0):
            centre += share[c] * left[c]
        for c in range(span.rows):
            scaled[c] = precision[c] * (left[c] - centre)
        for j in range(i if span.symmetric else 0, width + 1):
            own = 0.0
            for c in range(span.rows):
                own += scaled[c] * columns[j, c]
            own, place = where(count, own, 0.0), span.parameter + j if j < width else len(sums)
            sums[i, place] += count * own
            if j == width:
                if len(found.scores):
                    lanes(found.scores)[r, s, i] = own
            elif len(found.breads):
                lanes(found.breads)[r, s, i, place] = own
                if span.symmetric:
                    lanes(found.breads)[r, s, place, i] = own
        for j in range(i if span.symmetric and s == len(work.margins) - 1 else 0):
            sums[i, j] = sums[j, i]
