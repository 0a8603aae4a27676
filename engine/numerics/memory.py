"""Memory that arrays have left behind."""

import ctypes
import sys

# Only glibc has it, and only glibc holds on to so much.
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def give_back() -> None:
    """To the system. A large array cannot reuse what smaller ones have freed, and adds to it."""
    if _trim:
        _trim(0)
