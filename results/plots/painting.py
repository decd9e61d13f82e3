"""Drawing a page's plots, which takes longer than a small study does, on two cores if that is safe."""

import math
import multiprocessing
import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from geesim.core.forking import meanwhile
from geesim.results.plots.figures import Plot

PATIENCE = 120.0


def rendered(plots: Sequence[Plot], formats: Sequence[str]) -> list[dict[str, bytes]]:
    """Each plot's files. A copy of this process draws some, and what it fails to send is drawn here."""
    files: dict[int, dict[str, bytes]] = {}
    if len(plots) > 2:
        with suppress(OSError, EOFError):
            _with_a_copy(plots, formats, files)
    return [files.get(i) or plot.render(formats) for i, plot in enumerate(plots)]


def _with_a_copy(plots: Sequence[Plot], formats: Sequence[str], files: dict[int, dict[str, bytes]]) -> None:
    """The two take their turns from a pipe, which holds the plots' numbers with the largest plot first."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    turns, dealer = os.pipe()
    os.write(dealer, bytes(sorted(range(min(len(plots), 256)), key=lambda i: -math.prod(plots[i].size))))
    os.close(dealer)
    try:
        with receiver, meanwhile(lambda: _send(plots, formats, turns, sender)) as begun:
            sender.close()
            if begun:
                while turn := os.read(turns, 1):
                    files[turn[0]] = plots[turn[0]].render(formats)
                files |= receiver.recv() if receiver.poll(PATIENCE) else {}
    finally:
        os.close(turns)


def _send(plots: Sequence[Plot], formats: Sequence[str], turns: int, sender: Any) -> None:
    """A plot that fails or warns is left to the parent, where the user can hear of it."""
    files: dict[int, dict[str, bytes]] = {}
    while turn := os.read(turns, 1):
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as heard:
            own = plots[turn[0]].render(formats)
        files |= {} if heard else {turn[0]: own}
    sender.send(files)
