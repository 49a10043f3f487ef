"""The silences in a gate's tags, which show lost or late tags where nothing else does."""

import numpy as np
from numpy.typing import NDArray

#: How far a stream's length may differ from its gate's.
SLACK_PS = 2 * 10**9
# Steady light is silent for this many mean intervals once in e^40 clicks.
_LONGEST_SILENCE = 40


class Silences:
    """Follows the times of one gate, in picoseconds from any origin."""

    def __init__(self, gate_ps: int) -> None:
        self._gate_ps = gate_ps
        self._first = self._last = 0
        self.tags = 0
        #: The longest time between two tags.
        self.longest_ps = 0

    def add(self, times: NDArray[np.int64]) -> None:
        if not len(times):
            return
        if not self.tags:
            self._first = self._last = int(times[0])
        self.longest_ps = max(self.longest_ps, int(np.diff(times, prepend=self._last).max()))
        self._last = int(times[-1])
        self.tags += len(times)

    @property
    def outside_ps(self) -> int:
        """The part of the gate before the first tag and after the last."""
        return self._gate_ps - (self._last - self._first)

    def is_unlikely(self, silence_ps: int) -> bool:
        """Whether steady light at the rate so far would never be silent for so long."""
        return silence_ps > SLACK_PS and silence_ps * self.tags > _LONGEST_SILENCE * self._gate_ps
