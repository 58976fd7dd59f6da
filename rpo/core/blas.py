"""Tell an old OpenBLAS which of its kernels suit a processor that is newer than it is.

OpenBLAS picks kernels by the processor's model number. For a model that it has never heard of, the
0.3.21 of Debian 12 takes those of 2004, and dense algebra is four times slower.
"""

import os
from pathlib import Path

# Only processors from 2020 on have one of these, and all that do can run the SkylakeX kernels.
# In double precision, a newer OpenBLAS would pick the same ones for them.
_RECENT_FEATURES = {"avx512_fp16", "avx512_vp2intersect"}


def name_kernels(processor: Path = Path("/proc/cpuinfo")) -> None:
    """Call before NumPy is imported. A choice that the user has made stays."""
    try:
        features = set(processor.read_text().split())
    except OSError:
        return
    if features & _RECENT_FEATURES:
        os.environ.setdefault("OPENBLAS_CORETYPE", "SkylakeX")
