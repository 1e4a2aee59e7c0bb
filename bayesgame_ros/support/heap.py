"""Keeps the C library from returning scratch memory to the system between two uses."""

import numpy as np

_KEPT_BYTES = 16 * 2**20


def keep_scratch_memory() -> None:
    """Let arrays of some megabytes be made and freed without a page fault for every page.

    glibc keeps up to twice the size of the largest block that was ever freed; see M_MMAP_THRESHOLD
    in mallopt(3). So freeing one large block is enough. It is never written, and takes no memory.
    """
    np.empty(_KEPT_BYTES, dtype=np.uint8)
