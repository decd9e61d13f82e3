"""Tuning the allocator, in geesim's own processes only: the program and its workers."""

import ctypes
import functools
import sys


@functools.cache
def keep_freed_memory() -> None:
    """Tell glibc to reuse freed arrays. By default it returns them to the system, and each new one faults in again."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        mallopt(top_pad, 64 * 2**20)  # a worker's thread has heaps of its own, which only this keeps
        mallopt(trim_threshold, 128 * 2**20)
        mallopt(mmap_threshold, 32 * 2**20)
