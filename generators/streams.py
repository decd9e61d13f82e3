"""The random streams of a few consecutive chunks, drawn from as if they were one generator.

The first axis of every request runs through the replicates, so each chunk's stream fills its own part with exactly the
numbers that it would give alone. Python's overhead is then paid once for all of them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import high_product

Shape = int | tuple[int, ...]

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645  # PCG64's
_WORD = 2**64


class Streams:
    def __init__(self, generators: Sequence[np.random.Generator]) -> None:
        self.generators = generators

    def random(self, shape: Shape) -> Array:
        return self.uniform(0.0, 1.0, shape)

    def uniform(self, low: float, high: float, shape: Shape) -> Array:
        """NumPy's own numbers, made by a kernel in about 60% of its time."""
        values = np.empty(shape)
        for generator, part in zip(self.generators, values.reshape(len(self.generators), -1), strict=True):
            state = dict(generator.bit_generator.state)
            now, increment = state["state"]["state"], state["state"]["inc"]
            words = np.array([word for x in (now, increment, _MULTIPLIER) for word in divmod(x, _WORD)], np.uint64)
            _pcg64(part, words)
            generator.bit_generator.state = state | {
                "state": {"state": int(words[0]) * _WORD + int(words[1]), "inc": increment}
            }
        if (low, high) != (0, 1):
            values *= high - low
            values += low
        return values

    def standard_normal(self, shape: Shape) -> Array:
        values = np.empty(shape)
        for generator, part in zip(self.generators, values.reshape(len(self.generators), -1), strict=True):
            generator.standard_normal(out=part)
        return values

    def normal(self, mean: float, sd: float, shape: tuple[int, ...]) -> Array:
        return np.concatenate([generator.normal(mean, sd, self._part(shape)) for generator in self.generators])

    def choice(self, values: Any, shape: tuple[int, ...], p: Array) -> Array:
        """As NumPy chooses: by inverting a uniform number."""
        cumulative = np.cumsum(p)
        found = np.searchsorted(cumulative / cumulative[-1], self.random(shape), side="right")
        return found if isinstance(values, int) else values[found]

    def _part(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[0] // len(self.generators), *shape[1:]


@bare_kernel
def _pcg64(values: Out[Array], words: Out[Array]) -> None:
    """O'Neill's (2014) generator. `words` holds the high and low halves of its state, increment and multiplier."""
    high, low, add_high, add_low, by_high, by_low = words[0], words[1], words[2], words[3], words[4], words[5]
    for i in range(len(values)):
        high, low = high * by_low + low * by_high + high_product(low, by_low) + add_high, low * by_low + add_low
        high += np.uint64(low < add_low)
        mixed, turn = high ^ low, high >> np.uint64(58)
        bits = (mixed >> turn) | (mixed << ((np.uint64(64) - turn) & np.uint64(63)))
        values[i] = np.int64(bits >> np.uint64(11)) * 2.0**-53
    words[0], words[1] = high, low
