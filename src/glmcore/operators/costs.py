"""What the work on a matrix costs, in nanoseconds on two ordinary cores.

An operator picks its own method by these, and the solver's model of cost is built on them.
"""

CALL = 10_000  # one product's calls from Python
READ = 0.5  # one entry of an array, in an operation that does little with it
LOOK_UP = 1.2  # one entry that is reached through an index, as in a sparse matrix
MULTIPLY = 0.04  # one multiplication in a product of matrices


def in_product(dense: float, indexed: float) -> float:
    """One row of a product. The arguments are its `Operator.reads`."""
    return READ * dense + LOOK_UP * indexed


def in_gram(dense: float, indexed: float) -> float:
    """One row of a Gram matrix."""
    return dense * (4 * READ + MULTIPLY * dense / 2) + 3 * LOOK_UP * indexed * (indexed + dense)


def in_densified_gram(width: int) -> float:
    """The same, if the row is first written out with its zeros."""
    return in_gram(width, 0.0) + 4 * READ * width
