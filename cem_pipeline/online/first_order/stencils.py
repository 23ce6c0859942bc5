"""The loops of a leapfrog step on the fine grid, compiled by Numba.

Along one axis, an array of cells or faces is a matrix with a row for each place on the earlier axes. The next cell or
face along the axis is then `stride` entries further in the same row.
"""

from cem_pipeline.online.first_order.compiling import compiled
from cem_pipeline.support.arrays import Floats


@compiled
def add_gradient(faces: Floats, scale: Floats, cells: Floats, stride: int) -> None:
    """faces += scale · (the cell below − the cell above), with zero beyond the ends."""
    count = cells.shape[1]
    for row in range(len(faces)):
        total = faces[row]
        factor = scale[row]
        below = cells[row]
        for i in range(stride):
            total[i] -= factor[i] * below[i]
            total[count + i] += factor[count + i] * below[count - stride + i]
        total = total[stride:]
        factor = factor[stride:]
        above = below[stride:]
        for i in range(count - stride):
            total[i] += factor[i] * (below[i] - above[i])


@compiled
def subtract_outflow(cells: Floats, scale: Floats, area: float, faces: Floats, stride: int) -> None:
    """cells −= scale · area · (the face above − the face below)."""
    for row in range(len(cells)):
        total = cells[row]
        factor = scale[row]
        below = faces[row]
        above = faces[row, stride:]
        for i in range(len(total)):
            total[i] -= area * factor[i] * (above[i] - below[i])


@compiled
def solve_lines(values: Floats, loads: Floats, lower: Floats, upper: Floats, stride: int) -> None:
    """Both sweeps of tridiagonal solves, side by side within each row."""
    size = values.shape[1]
    for row in range(len(values)):
        line = values[row]
        for i in range(stride):
            line[i] = loads[row, i]
        for start in range(stride, size, stride):
            new = line[start:]
            known = line[start - stride :]
            load = loads[row, start:]
            factor = lower[row, start:]
            for i in range(stride):
                new[i] = load[i] - factor[i] * known[i]
        for start in range(size - 2 * stride, -1, -stride):
            new = line[start:]
            known = line[start + stride :]
            factor = upper[row, start:]
            for i in range(stride):
                new[i] -= factor[i] * known[i]


@compiled
def solve_rows(values: Floats, loads: Floats, lower: Floats, upper: Floats) -> None:
    """Both sweeps of tridiagonal solves along the rows. Each entry waits for the last, so it takes four at once."""
    rows, size = values.shape
    for a in range(0, rows, 4):
        b = min(a + 1, rows - 1)
        c = min(a + 2, rows - 1)
        d = min(a + 3, rows - 1)
        w = x = y = z = 0.0
        for i in range(size):
            w = loads[a, i] - lower[a, i] * w
            x = loads[b, i] - lower[b, i] * x
            y = loads[c, i] - lower[c, i] * y
            z = loads[d, i] - lower[d, i] * z
            values[a, i] = w
            values[b, i] = x
            values[c, i] = y
            values[d, i] = z
        for i in range(size - 1, -1, -1):
            w = values[a, i] - upper[a, i] * w
            x = values[b, i] - upper[b, i] * x
            y = values[c, i] - upper[c, i] * y
            z = values[d, i] - upper[d, i] * z
            values[a, i] = w
            values[b, i] = x
            values[c, i] = y
            values[d, i] = z
