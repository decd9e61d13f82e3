"""Replicates are drawn in chunks, each from a random stream of its own. Here the chunks are joined."""

import numpy as np

from geesim.core.arrays import Array, expand


def together(replicates: int, chunk: int) -> int:
    """How many chunks to draw at once, within so many `replicates`. They make a number that divides 1000."""
    return max(n for n in range(1, max(min(replicates, 500) // chunk, 1) + 1) if 1000 % (n * chunk) == 0)


def concatenate(chunks: list[Array], length: int, wanted: slice) -> Array:
    """The `wanted` replicates of chunks of this `length`. An array that all replicates share stays shared."""
    if length > 1 and chunks[0].ndim > 2 and all(len(own) == 1 and np.array_equal(own, chunks[0]) for own in chunks):
        return chunks[0]
    shape = np.broadcast_shapes(*(chunk.shape[1:] for chunk in chunks))
    chunks = [expand(chunk, (length, *shape)) for chunk in chunks]
    return (chunks[0] if len(chunks) == 1 else np.concatenate(chunks))[wanted]


def equally_wide(parts: list[dict[str, Array]]) -> list[dict[str, Array]]:
    """Chunks, with as many places in each cluster as the widest has."""
    width = max(part["y"].shape[2] for part in parts)
    empty = {"y": np.nan, "planned": False}

    def widened(name: str, values: Array, own: int) -> Array:
        if values.ndim < 3 or own == width or (values.shape[2] == 1 and name not in empty):
            return values
        padding = [(0, 0), (0, 0), (0, width - own)]
        return (
            np.pad(values, padding, constant_values=empty[name]) if name in empty else np.pad(values, padding, "edge")
        )

    return [{name: widened(name, values, part["y"].shape[2]) for name, values in part.items()} for part in parts]
