"""Which upstream a request goes to, and where it goes next if that fails.

A request is sent again only if no byte of a reply came, and either its method is safe or it is
certain that the app never saw it.
"""

from edo_gateway.proxy.failures import Failure
from edo_gateway.proxy.pool import Pool

SAFE_METHODS = frozenset({"GET", "HEAD", "OPTIONS"})
MOST_REPEATS = 2  # a request that crashes the app must not go round all of its instances


def in_order(pools: list[Pool]) -> list[Pool]:
    """The least busy first, and those that are down last. Rotates `pools`, so equals take turns."""
    order = sorted(pools, key=lambda pool: (pool.down, pool.load))
    pools.remove(order[0])
    pools.append(order[0])
    return order


class Tries:
    """One request's way through the upstreams: at most a pooled and a new connection to each."""

    __slots__ = ("_order", "pool", "repeats", "reuse")

    def __init__(self, order: list[Pool], safe: bool) -> None:
        self._order = order
        self.pool = order[0]
        self.reuse = True  # whether a pooled connection may be used
        self.repeats = MOST_REPEATS if safe else 0

    def move_on(self, failure: Failure, pooled: bool) -> bool:
        """Takes note of a failed try, and says whether there is another."""
        if not failure.unanswered:
            return False
        self.reuse = not pooled
        if not pooled:  # one stale connection says nothing against its upstream
            self.pool.down = True
            self._order = self._order[1:]
        if not failure.undelivered:
            self.repeats -= 1
        if not self._order or self.repeats < 0:
            return False
        self.pool = self._order[0]
        return True
