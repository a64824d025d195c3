"""Waiting until the replicas have what a connection wrote.

A durable write waits for every replica that is live: online, and heard from within the last few
seconds. So a master that has just been promoted, and has no replica yet, takes writes, and a dead
replica holds them up only briefly. `min_replicas` sets a floor under that.
"""

import contextlib
from typing import TYPE_CHECKING

from edo_gateway.store.errors import CommandError, SlotMoving, StoreUnavailable
from edo_gateway.store.replies import info_of
from edo_gateway.store.settings import StoreSettings

if TYPE_CHECKING:
    from edo_gateway.store.connection import Connection

_MAX_LAG_SECONDS = 3
_FENCE_TRIES = 1000

# WAIT covers only what its connection wrote, and a repeated revocation writes nothing. This gives
# it a write to wait for. Beginning with DEL lets the script run on a server that is full.
_FENCE = "redis.call('DEL', KEYS[1]) redis.call('SET', KEYS[1], '') redis.call('DEL', KEYS[1])"


def live_replicas(info: dict[str, str]) -> int:
    lines = (value for name, value in info.items() if name.removeprefix("slave").isdecimal())
    replicas = [dict(pair.partition("=")[::2] for pair in line.split(",")) for line in lines]
    return sum(
        replica.get("state") == "online" and int(replica.get("lag", 0)) <= _MAX_LAG_SECONDS
        for replica in replicas
    )


async def wait_for_replicas(connection: "Connection", settings: StoreSettings, tag: str) -> None:
    """`tag` chooses the hash slot that was written to."""
    name, needed = connection.name, settings.min_replicas
    with contextlib.suppress(CommandError):  # then only the floor is known, and `check` says so
        info = info_of(await connection.call("INFO", "replication"))
        if info.get("role") == "slave":  # demoted since the write, which it will now forget
            raise StoreUnavailable(f"{name} is a replica, not the master")
        needed = max(needed, live_replicas(info))
    if not needed:
        return
    for attempt in range(_FENCE_TRIES):  # in a Cluster, until it is in a slot that this node has
        if settings.cluster:
            await connection.call("ASKING")
        with contextlib.suppress(SlotMoving):
            await connection.call("EVAL", _FENCE, 1, f"{settings.prefix}fence:{{{attempt or tag}}}")
            break
    else:
        raise StoreUnavailable(f"{name} has given up its slots")
    try:
        reached = await connection.call("WAIT", needed, int(min(700, 600 * connection.patience)))
    except CommandError as error:
        raise StoreUnavailable(
            f"{name} does not allow WAIT, so a revocation cannot be known to have reached its "
            f"replicas; enable that command ({error})"
        ) from None
    if reached < needed:
        raise StoreUnavailable(
            f"only {reached} of {needed} replicas of {name} took a write in time"
        )
