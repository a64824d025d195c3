"""The throttle, on a real store, around a check that knows one password."""

import asyncio
from collections import Counter

import pytest
from pydantic import ValidationError

from edo_gateway.core.keys import Keyring
from edo_gateway.core.refusal import Refusal
from edo_gateway.passwords import throttle as throttle_module
from edo_gateway.passwords.errors import AuthenticationFailed, DatabaseUnavailable, Throttled
from edo_gateway.passwords.settings import ThrottleSettings
from edo_gateway.passwords.throttle import Throttle, network_of
from tests.support.programs import eventually, free_port
from tests.support.store import STORE_SECRET, fresh_prefix, opened_store

WRONG, THROTTLED = "credentials_invalid", "password_throttled"
HOME = "192.0.2.1"


class Door:
    def __init__(self, store, clock, realm="test", **limits):
        self.throttle = Throttle(
            ThrottleSettings(**limits), store, Keyring([STORE_SECRET]), clock, realm
        )
        self.checked = 0
        self.may_answer = asyncio.Event()
        self.may_answer.set()

    async def check(self, password):
        self.checked += 1
        await self.may_answer.wait()
        if password == "outage":
            raise DatabaseUnavailable("down")
        if password != "right":
            raise AuthenticationFailed
        return "in"

    async def knock(self, password, account="alice", address=HOME):
        try:
            return await self.throttle.attempt(account, address, lambda: self.check(password))
        except Refusal as refusal:
            return refusal.reason


@pytest.fixture
def door(store, clock):
    return Door(store, clock)


async def test_five_wrong_passwords_and_then_one_a_minute(door, clock):
    assert [await door.knock("wrong") for _ in range(6)] == [WRONG] * 5 + [THROTTLED]
    with pytest.raises(Throttled) as refused:
        await door.throttle.attempt("alice", HOME, lambda: door.check("right"))
    assert door.checked == 5
    wait = int(refused.value.headers["Retry-After"])
    assert 30 < wait <= 60

    clock.advance(wait)
    assert [await door.knock(p) for p in ("right", "wrong", "wrong")] == ["in", WRONG, THROTTLED]


async def test_a_stranger_at_one_address_never_keeps_the_user_out(door, clock):
    for _ in range(30):
        while await door.knock("wrong", address="203.0.113.9") == WRONG:
            pass
        clock.advance(60)
    assert await door.knock("right") == "in"


async def test_many_addresses_use_up_the_account_but_not_for_its_known_address(door, clock):
    assert await door.knock("right") == "in"
    guesses = [await door.knock("wrong", address=f"203.0.113.{n}") for n in range(21)]
    assert guesses == [WRONG] * 20 + [THROTTLED]

    assert await door.knock("right") == "in"
    assert await door.knock("right", address="192.0.2.2") == THROTTLED
    clock.advance(15)
    assert await door.knock("right", address="192.0.2.2") == "in"


async def test_one_network_trying_many_accounts(door):
    guesses = [await door.knock("wrong", f"user{n}", f"2001:db8::{n}") for n in range(60)]
    assert guesses[:50] == [WRONG] * 50
    assert THROTTLED in guesses[50:]
    assert await door.knock("right", address="2001:db8:0:1::1") == "in"


@pytest.mark.parametrize(
    ("address", "network"),
    [("::ffff:192.0.2.1", HOME), ("fe80::1%eth0", "fe80::/64"), (HOME, HOME), ("", "")],
)
def test_what_counts_as_one_caller(address, network):
    assert network_of(address) == network


@pytest.mark.parametrize("kind", ["single", "cluster"])
async def test_parallel_guesses_on_two_workers_share_one_allowance(kind, shared_redis, clock):
    settings = {**shared_redis(kind).settings, "prefix": fresh_prefix()}
    async with opened_store(settings) as one, opened_store(settings) as other:
        doors = [Door(one, clock), Door(other, clock)]
        guesses = await asyncio.gather(*(door.knock("wrong") for door in doors * 20))
    assert Counter(guesses) == {WRONG: 5, THROTTLED: 35}
    assert sum(door.checked for door in doors) == 5


async def test_parallel_right_passwords_all_pass(door):
    assert await asyncio.gather(*(door.knock("right") for _ in range(25))) == ["in"] * 25


async def test_an_outage_is_not_counted(door):
    assert {await door.knock("outage") for _ in range(60)} == {"database_unavailable"}
    assert await door.knock("right") == "in"


async def test_a_hang_up_is_no_free_guess(door):
    door.may_answer.clear()
    callers = [asyncio.create_task(door.knock("wrong")) for _ in range(5)]
    await eventually(lambda: door.checked == 5)
    for caller in callers:
        caller.cancel()
    await asyncio.wait(callers)
    door.may_answer.set()
    with pytest.raises(Throttled) as refused:
        await door.throttle.attempt("alice", HOME, lambda: door.check("right"))
    assert int(refused.value.headers["Retry-After"]) > 30


async def test_attempts_that_a_worker_never_settled_drain_away(door, store, clock, monkeypatch):
    monkeypatch.setattr(throttle_module, "_TURN_PATIENCE", 0)
    door.may_answer.clear()
    callers = [asyncio.create_task(door.knock("wrong")) for _ in range(5)]
    await eventually(lambda: door.checked == 5)
    await door.throttle.close()
    await asyncio.wait(callers)

    successor = Door(store, clock)
    assert await successor.knock("right") == "password_checks_busy"
    clock.advance(60)
    assert await successor.knock("right") == "in"


async def test_attempts_under_way_are_bounded(door, monkeypatch):
    monkeypatch.setattr(throttle_module, "_MOST_ATTEMPTS", 1)
    door.may_answer.clear()
    first = asyncio.create_task(door.knock("right"))
    await eventually(lambda: door.checked)
    assert await door.knock("right", "bob") == "password_checks_busy"
    door.may_answer.set()
    assert await first == "in"


async def test_realms_keep_their_accounts_apart(door, store, clock):
    while await door.knock("wrong") == WRONG:
        pass
    assert await Door(store, clock, "other").knock("right") == "in"


async def test_strangers_cannot_fill_the_store(store, clock, monkeypatch):
    monkeypatch.setattr(throttle_module, "_COUNTERS", 4)
    door = Door(store, clock)
    for n in range(100):
        await door.knock("wrong", f"name\0\ud800{n}", f"203.0.113.{n}")
    keys = {key async for key in store.scan(store.key("{throttle}*"))}
    assert len(keys) == 12
    for key in keys:
        assert 0 < await store.call("PTTL", key) <= 300_000


async def test_without_the_store_no_password_is_checked(clock):
    async with opened_store({"url": f"redis://127.0.0.1:{free_port()}"}) as store:
        door = Door(store, clock)
        assert await door.knock("right") == "store_unavailable"
    assert door.checked == 0


def test_limits_that_would_let_one_address_lock_an_account_are_refused():
    with pytest.raises(ValidationError, match="keep a user out"):
        ThrottleSettings(per_account=5)


async def test_an_attempt_whose_clock_is_a_little_behind_gets_its_turn(store, clock):
    now = clock()
    ahead = Door(store, lambda: now + 0.2)
    assert [await ahead.knock("wrong") for _ in range(4)] == [WRONG] * 4
    moments = iter([now])
    behind = Door(store, lambda: next(moments, now + 0.2))
    assert [await behind.knock("wrong") for _ in range(2)] == [WRONG, THROTTLED]
