"""What the proxy does to the link, and what that lets a write excuse."""

import asyncio
import contextlib
import math
import time
from dataclasses import dataclass

from steadyhand.studies.soak.proxy import Direction, Proxy

LONGEST_HOLD_SECONDS = 8.0
"""Well within the time for which the daemon waits for an unanswered write."""
_LANDING_SECONDS = 0.5


@dataclass(frozen=True)
class Spell:
    """Begins `after` that share of a sample, and lasts for `samples`."""

    after: float
    samples: float
    delay: float = 0.0
    """In samples, each way."""
    hold: Direction | None = None
    new_too: bool = False
    """Whether the hold catches new connections too."""
    cut: bool = False
    """The connections end, and new ones are refused. A cut that comes with a hold ends it."""
    at: str = ""
    """It waits for a `read` of the plant, to catch the write that follows, or for a `write`, to catch its answer."""


class Line:
    def __init__(self, proxy: Proxy, period: float) -> None:
        self._proxy, self._period = proxy, period
        self._awaited, self._come = "", asyncio.Event()
        self._began, self._ended = math.inf, -math.inf

    def hear(self, request: str) -> None:
        """The plant has had a `read` or a `write`."""
        if request == self._awaited:
            self._come.set()

    @property
    def sent_since(self) -> float:
        """A request that lands now was sent no earlier than this, on the monotonic clock."""
        now = time.monotonic()
        return min(self._began, now) if now < self._ended + _LANDING_SECONDS else now

    @property
    def sound_for(self) -> float:
        """The seconds since the last spell; negative while one lasts."""
        return time.monotonic() - self._ended

    async def suffer(self, spell: Spell) -> None:
        proxy = self._proxy
        await asyncio.sleep(spell.after * self._period)
        if spell.at:
            self._awaited, self._come = spell.at, asyncio.Event()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(2 * self._period):
                    await self._come.wait()
        self._began, self._ended = self.sent_since, math.inf
        seconds = spell.samples * self._period
        try:
            proxy.delay = spell.delay * self._period
            if spell.hold:
                proxy.hold(spell.hold, new_too=spell.new_too)
                await asyncio.sleep(min(seconds, LONGEST_HOLD_SECONDS))
                seconds = 0.0
            if spell.cut:
                proxy.refusing = True
                proxy.cut()
            await asyncio.sleep(seconds)
        finally:
            self._ended = time.monotonic() + proxy.delay
            proxy.delay, proxy.refusing = 0.0, False
            proxy.release()
