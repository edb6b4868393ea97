"""Keeping glibc's allocator from handing the solver's temporaries back after every pass.

It returns freed memory to the system above a threshold, so each pass would fault its pages in anew.
For a batch of small fits that can take twice as long as the arithmetic. The threshold rises to
twice the largest block that the process has freed (see M_MMAP_THRESHOLD in ``man mallopt``), so
this does what freeing any large array does. Other allocators are not affected.
"""

import numpy as np

KEPT = 2**24  # bytes: enough for the few dozen temporaries of a pass over one block of members


def raise_trim_threshold() -> None:
    np.empty(KEPT // 2, np.uint8)  # never written, so it takes neither time nor memory
