"""The cost of matrix operations, in nanoseconds on two ordinary cores.

Operators use these estimates to choose a method, and the solver's cost model builds on them.
"""

CALL = 10_000  # the Python overhead of one product
READ = 0.5  # reading one array entry in a memory-bound operation
LOOK_UP = 1.2  # reading one entry through an index, as in a sparse matrix
MULTIPLY = 0.04  # one multiplication in a matrix-matrix product


def in_product(dense: float, indexed: float) -> float:
    """Return the cost per row of a matrix-vector product. The arguments are `Operator.reads`."""
    return READ * dense + LOOK_UP * indexed


def in_gram(dense: float, indexed: float) -> float:
    """Return the cost per row of forming a Gram matrix."""
    return dense * (4 * READ + MULTIPLY * dense / 2) + 3 * LOOK_UP * indexed * (indexed + dense)


def in_densified_gram(width: int) -> float:
    """Return the cost per row of forming a Gram matrix, if the row is first made dense."""
    return in_gram(width, 0.0) + 4 * READ * width
