"""Limiting wrong passwords, by account and by address, across all workers.

- An attempt is paid for before its password is checked, and is paid back only if the password was
  right or could not be checked. So neither parallel guesses, a hang-up nor a crash gets a free one.
- Nothing here knows whether an account exists.
- Names and addresses map onto a fixed number of counters by a keyed hash, so strangers can neither
  fill the store nor choose whose counter they share.
- Without the store, no password is checked.
"""

import asyncio
import hmac
import math
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from edo_gateway.core.clock import Clock
from edo_gateway.core.hosts import network_of
from edo_gateway.core.keys import Keyring, digest
from edo_gateway.core.refusal import Refusal
from edo_gateway.passwords.errors import AuthenticationFailed, Throttled
from edo_gateway.passwords.settings import ThrottleSettings
from edo_gateway.store import Store

T = TypeVar("T")

_COUNTERS = 1 << 16  # of each kind
_MOST_ATTEMPTS = 256  # under way in one worker
_TURN_PATIENCE = 10
_TURN_PAUSE = 0.05
_SKEW_MS = 250  # attempts reach the store out of order, and machines' clocks differ
_KNOWN_ADDRESSES = 32
_KNOWN_FOR_MS = 30 * 86400 * 1000

# A counter is two moments, in ms: when its failures will have drained away, and when those and the
# attempts under way will have.
# KEYS: three counters (pair, address, account), and the account's known addresses.
# ARGV: the cost of an attempt on each counter, the window, now, the address, the outcome.
_PRELUDE = """
local window, now, address = tonumber(ARGV[4]), tonumber(ARGV[5]), ARGV[6]
local function read(i)
  local held = redis.call('HMGET', KEYS[i], 'failed', 'spent')
  return math.max(tonumber(held[1]) or 0, now), math.max(tonumber(held[2]) or 0, now), ARGV[i] + 0
end
local function write(i, failed, spent)
  spent = math.max(spent, failed)
  if spent <= now then return redis.call('DEL', KEYS[i]) end
  redis.call('HSET', KEYS[i], 'failed', failed, 'spent', spent)
  redis.call('PEXPIRE', KEYS[i], spent - now)
end
"""

# Returns 0 once paid, the ms to wait, or -1 where only attempts under way stand in the way.
_PAY = f"""{_PRELUDE}
local known = (tonumber(redis.call('ZSCORE', KEYS[4], address)) or 0) > now
local wait, crowded = 0, false
for i = 1, known and 2 or 3 do
  local failed, spent, cost = read(i)
  wait = math.max(wait, failed + cost - now - window)
  crowded = crowded or spent + cost - now > window
end
if wait > 0 then return wait end
if crowded then return -1 end
for i = 1, 3 do
  local failed, spent, cost = read(i)
  write(i, failed, spent + cost)
end
return 0
"""

_SETTLE = f"""{_PRELUDE}
for i = 1, 3 do
  local failed, spent, cost = read(i)
  if ARGV[7] == 'wrong' then
    write(i, math.min(failed + cost, now + window), math.min(spent, now + window))
  else
    write(i, failed, spent - cost)
  end
end
if ARGV[7] == 'right' then
  redis.call('ZADD', KEYS[4], now + {_KNOWN_FOR_MS}, address)
  redis.call('ZREMRANGEBYRANK', KEYS[4], 0, -{_KNOWN_ADDRESSES + 1})
  redis.call('PEXPIRE', KEYS[4], {_KNOWN_FOR_MS})
end
"""


class Throttle:
    """`realm` names the set of accounts. Throttles of one realm count together."""

    def __init__(
        self, settings: ThrottleSettings, store: Store, keyring: Keyring, clock: Clock, realm: str
    ) -> None:
        window = int(settings.window * 1000)
        limits = (settings.per_account_and_address, settings.per_address, settings.per_account)
        self._terms = [*(max(window // limit, 1) for limit in limits), window]
        self._store = store
        self._hash_key = keyring.derive("password throttle")[0]
        self._clock = clock
        self._realm = realm
        self._pay = store.script(_PAY)
        self._settle = store.script(_SETTLE)
        self._under_way: set[asyncio.Task[object]] = set()

    async def attempt(self, account: str, address: str, check: Callable[[], Awaitable[T]]) -> T:
        """Runs `check`, whose `AuthenticationFailed` is what counts, or raises `Throttled`."""
        if len(self._under_way) >= _MOST_ATTEMPTS:
            raise _busy()
        task = asyncio.create_task(self._attempt(account, network_of(address), check))
        self._under_way.add(task)
        task.add_done_callback(self._forget)
        await asyncio.wait([task])  # unlike awaiting the task, this lets it outlive a hang-up
        return task.result()

    async def close(self) -> None:
        for task in self._under_way:
            task.cancel()
        await asyncio.gather(*self._under_way, return_exceptions=True)

    def _forget(self, task: asyncio.Task[object]) -> None:
        self._under_way.discard(task)
        if not task.cancelled():
            task.exception()  # its caller may have hung up

    async def _attempt(self, account: str, network: str, check: Callable[[], Awaitable[T]]) -> T:
        keys = [
            self._counter("pair", self._realm, account, network),
            self._counter("address", network),
            self._counter("account", self._realm, account),
            self._key("known", self._hash(self._realm, account)),
        ]
        place = self._hash(network)[:16]
        await self._take_turn(keys, place)
        try:
            result = await check()
        except Exception as error:
            outcome = "wrong" if isinstance(error, AuthenticationFailed) else "unchecked"
            await self._settle(keys, [*self._arguments(place), outcome])
            raise
        await self._settle(keys, [*self._arguments(place), "right"])
        return result

    async def _take_turn(self, keys: list[str], place: str) -> None:
        """Parallel attempts wait for each other, since they may all be right."""
        deadline = time.monotonic() + _TURN_PATIENCE
        while wait := await self._pay(keys, self._arguments(place)):
            if wait > _SKEW_MS:
                raise Throttled(math.ceil(wait / 1000))
            if time.monotonic() > deadline:
                raise _busy()
            await asyncio.sleep(_TURN_PAUSE)

    def _arguments(self, place: str) -> list[int | str]:
        return [*self._terms, int(self._clock() * 1000), place]

    def _counter(self, kind: str, *parts: str) -> str:
        return self._key(kind, str(int(self._hash(kind, *parts), 16) % _COUNTERS))

    def _key(self, kind: str, name: str) -> str:
        return self._store.key("{throttle}", "1", kind, name)  # one hash slot; format 1

    def _hash(self, *parts: str) -> str:
        return hmac.new(self._hash_key, digest(*parts).encode(), "sha256").hexdigest()


def _busy() -> Refusal:
    message = "Too many passwords are being checked. Try again in a moment."
    return Refusal(503, "password_checks_busy", message, headers={"Retry-After": "1"})
