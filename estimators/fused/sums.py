"""The sums of a strip: what each cluster adds to the score and the bread."""

from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import Strip, lanes, where
from geesim.estimators.fused.laid import Found, Work


@bare_kernel
def add_sums(
    r: int,
    s: int,
    count: Strip,
    weight: Strip,
    rows: int,
    left: int,
    equations: tuple[int, int],
    parameters: tuple[int, int],
    work: Out[Work],
    found: Out[Found],
) -> None:
    """Add, over the `rows`, precision times the columns from `left` on times the first columns.

    The former are one for each of the span of `equations`. The latter are one for each of the span of `parameters`, and
    then the residuals. If `left` is 0 they are the same columns, and the bread is symmetric.
    """
    columns, precision, scaled, sums = (
        lanes(work.columns),
        lanes(work.precision),
        lanes(work.spare)[0],
        lanes(work.sums),
    )
    (row, last_row), (column, last_column), k = equations, parameters, len(sums)
    width = last_column - column
    for i in range(last_row - row):
        for c in range(rows):
            scaled[c] = weight * precision[c] * columns[left + i, c]
        for j in range(0 if left else i, width + 1):
            own = 0.0
            for c in range(rows):
                own += scaled[c] * columns[j, c]
            own, place = where(count, own, 0.0), column + j if j < width else k
            sums[row + i, place] += count * own
            if j == width:
                if len(found.scores):
                    lanes(found.scores)[r, s, row + i] = own
                continue
            if left == 0:
                sums[place, row + i] = sums[row + i, place]
            if len(found.breads):
                lanes(found.breads)[r, s, row + i, place] = own
                if left == 0:
                    lanes(found.breads)[r, s, place, row + i] = own
