"""Settings of the process that save a tenth of a second on a file, which is much of what one takes."""

import atexit
import gc
import os
import sys
from types import ModuleType


def tune_for_files() -> None:
    """Call this before NumPy is imported."""
    os.environ.setdefault(
        "OPENBLAS_NUM_THREADS", "1"
    )  # nothing here uses its threads, which spin when started
    # cantools imports python-can for its test tool, and python-can imports asammdf. Together that takes up to a second.
    sys.modules.setdefault("cantools.tester", ModuleType("cantools.tester"))
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)  # spares the last collection
    import numpy as np

    # Freeing one large block teaches glibc to keep memory for the next batch, not fault it in each time.
    np.empty(30 << 20, np.uint8)
