"""A Cluster that grows by a master while it serves."""

import asyncio
import time

from bench.faults import credentials
from bench.faults.credentials import Credential
from bench.faults.trial import Trial
from tests.support.redis_topologies import RedisCluster, RedisServer, slot_of

_HALF_MOVED_FOR = 0.1
_MOST_SLOTS = 40


async def cluster_resharded(trial: Trial) -> None:
    trial.brief_tokens = True
    cluster = trial.programs.stack.enter_context(RedisCluster(trial.programs.new_folder("redis")))
    new = await asyncio.to_thread(cluster.add_master)
    async with trial.under_load({"store": cluster.settings}) as (stage, load):
        names = [name for master in cluster.servers[:3] for name in master.call("KEYS", "*")]
        sessions = [name for name in names if name.startswith(b"edo:session:")]
        # A session first, while the new master has no slot. Then what every request depends on.
        chosen = [sessions[0], b"edo:changes", b"{api-keys}", *sessions, *names]
        slots = list({slot_of(name): name for name in chosen}.items())[:_MOST_SLOTS]
        moving = asyncio.create_task(asyncio.to_thread(_move, cluster, slots, new))
        refused = made = 0
        while not moving.done():
            victims: list[Credential] = [await credentials.sign_in(stage.gateways[0])]
            victims.append(await credentials.create_key(stage.gateways[0]))
            for victim in victims:
                await load.warm(victim)
                refused += not await credentials.revoke(stage.gateways[1], victim)
                await load.warm(victim)
                made += 1
        await moving
    trial.judge(new.call("DBSIZE"), f"{len(slots)} slots moved, the stream's and the keys' too")
    trial.judge(not refused, f"{refused} of {made} revocations refused meanwhile")
    trial.forbid_failures(load.failures)


def _move(cluster: RedisCluster, slots: list[tuple[int, bytes]], target: RedisServer) -> None:
    for slot, name in slots:
        with cluster.moving(slot, cluster.master_of(name), target) as send:
            send(name)
            time.sleep(_HALF_MOVED_FOR)
