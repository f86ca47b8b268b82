"""Slows down the guessing of keys, for each client address."""

import asyncio
import logging
import math
import time
from collections import OrderedDict
from collections.abc import Callable
from ipaddress import IPv6Address, ip_address, ip_network

from starlette.exceptions import HTTPException

FREE_GUESSES = 10
_SECONDS_PER_GUESS = 1.0
_LONGEST_WAIT_SECONDS = 5.0
_MOST_ADDRESSES = 10_000

log = logging.getLogger(__name__)


class Throttle:
    """A leaky bucket of wrong guesses for each address. It belongs to the event loop, and so needs no lock.

    A guess is counted before its request waits, so neither parallel requests nor hanging up early gain anything. A
    right key waits as long as a wrong one would, and where that is too long, neither is told what it was.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._empty_at: OrderedDict[str, float] = OrderedDict()  # the address that guessed last is last

    async def take_turn(self, address: str, *, is_wrong: bool) -> None:
        """Wait until the address may learn whether its key is right, or refuse the request with 429."""
        if seconds := self.reserve(address, is_wrong=is_wrong):
            await asyncio.sleep(seconds)

    def reserve(self, address: str, *, is_wrong: bool) -> float:
        """Count a guess if it is wrong, and return the seconds for which its answer must be held back."""
        client, now = _client_of(address), self._clock()
        level = max(self._empty_at.get(client, now) - now, 0)
        wait = max(level - (FREE_GUESSES - 1) * _SECONDS_PER_GUESS, 0)
        if wait > _LONGEST_WAIT_SECONDS:
            detail = "too many wrong keys have come from this address; try again in a few seconds"
            raise HTTPException(429, detail, {"Retry-After": str(math.ceil(wait))})
        if is_wrong:
            if wait:
                log.warning("wrong keys keep coming from %s, which is slowed down", client)
            self._empty_at[client] = now + level + _SECONDS_PER_GUESS
            self._empty_at.move_to_end(client)
            if len(self._empty_at) > _MOST_ADDRESSES:
                self._empty_at.popitem(last=False)
        return wait


def _client_of(address: str) -> str:
    """Return what counts as one client: an IPv4 address, or the /64 network that one IPv6 subscriber gets."""
    try:
        parsed = ip_address(address)
    except ValueError:
        return "an unknown address"
    if isinstance(parsed, IPv6Address):
        return str(parsed.ipv4_mapped or ip_network((parsed.packed, 64), strict=False))
    return str(parsed)
