"""The cost of matrix operations, in nanoseconds on two ordinary cores.

Operators use these estimates to choose a method, and the solver's cost model builds on them.
"""

CALL_NS = 10_000  # the Python overhead of one product
READ_NS = 0.5  # reading one array entry in a memory-bound operation
LOOK_UP_NS = 1.2  # reading one entry through an index, as in a sparse matrix
MULTIPLY_NS = 0.04  # one multiplication in a matrix-matrix product


def row_product_cost(dense: float, indexed: float) -> float:
    """Return the cost per row of a matrix-vector product. The arguments are `Operator.reads`."""
    return READ_NS * dense + LOOK_UP_NS * indexed


def row_gram_cost(dense: float, indexed: float) -> float:
    """Return the cost per row of forming a Gram matrix."""
    return dense * (4 * READ_NS + MULTIPLY_NS * dense / 2) + 3 * LOOK_UP_NS * indexed * (
        indexed + dense
    )


def row_densified_gram_cost(width: int) -> float:
    """Return the cost per row of forming a Gram matrix, if the row is first made dense."""
    return row_gram_cost(width, 0.0) + 4 * READ_NS * width
