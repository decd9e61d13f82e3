"""Tuning the use of memory, in geesim's own processes only: the program and its workers."""

import ctypes
import functools
import gc
import sys


@functools.cache
def tune_memory() -> None:
    """Look for garbage less often, and tell glibc to reuse freed arrays.

    By default it returns them to the system, and each new one faults in again.
    """
    gc.set_threshold(20_000, 20, 10)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        mallopt(top_pad, 64 * 2**20)  # a worker's thread has heaps of its own, which only this keeps
        mallopt(trim_threshold, 128 * 2**20)
        mallopt(mmap_threshold, 32 * 2**20)
