import asyncio
import base64
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edo_gateway.core.keys import Keyring
from edo_gateway.core.refusal import Refusal
from edo_gateway.store import Records, ResealCounts, StoreSettings
from edo_gateway.store.client import Client
from tests.store.steps import ALICE
from tests.support.store import STORE_SECRET

NEW_SECRET = "the next secret, also 32 characters long"

texts = st.text(st.characters() | st.sampled_from("\ud800\0"), max_size=5)
scalars = st.none() | st.booleans() | texts | st.floats(allow_nan=False, allow_infinity=False)
values = st.recursive(
    scalars | st.integers(-(10**30), 10**30),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3),
    max_leaves=8,
)


@given(st.dictionaries(texts, values, max_size=4))
def test_any_json_comes_back_exactly(record):
    records = Records(Client(StoreSettings()), Keyring([STORE_SECRET]))
    assert repr(records.open("key", records.seal("key", record))) == repr(record)


async def test_a_record_is_sealed_and_expires(store):
    key = store.key("session")
    assert await store.records.get(key) is None
    assert await store.records.put(key, ALICE, 60, only_new=True)
    assert not await store.records.put(key, {"sub": "mallory"}, 60, only_new=True)
    assert await store.records.get(key) == ALICE
    assert b"alice" not in await store.call("GET", key)
    assert 0 < await store.call("PTTL", key) <= 60_000
    assert await store.records.delete(key)
    assert not await store.records.delete(key)


async def test_a_moved_altered_or_foreign_value_is_absent(store):
    key = store.key("session")
    sealed = store.records.seal(key, ALICE)
    moved = store.records.seal(store.key("another"), ALICE)
    for value in (moved, sealed[:-1] + bytes([sealed[-1] ^ 1]), sealed[:20], b"edo", b"{}", b""):
        await store.call("SET", key, value)
        assert await store.records.get(key) is None


async def test_a_record_of_a_newer_gateway_is_refused_and_not_absent(store):
    key = store.key("session")
    await store.records.put(key, ALICE, 60)
    await store.call("SETRANGE", key, 3, b"\x02")
    with pytest.raises(Refusal) as caught:
        await store.records.get(key)
    assert (caught.value.status, caught.value.reason) == (503, "record_too_new")


async def test_only_one_of_many_takes_a_record(store, other):
    key = store.key("attempt")
    await store.records.put(key, ALICE, 60)
    taken = await asyncio.gather(*(worker.records.take(key) for worker in [store, other] * 5))
    assert [record for record in taken if record] == [ALICE]


async def test_replace_loses_to_another_write_and_never_revives(store):
    key = store.key("session")
    await store.records.put(key, ALICE, 60)
    _, first = await store.records.get_for_update(key)
    assert await store.records.replace(key, {"n": 1}, first)
    assert 0 < await store.call("TTL", key) <= 60
    assert not await store.records.replace(key, {"n": 2}, first)

    record, second = await store.records.get_for_update(key)
    assert record == {"n": 1}
    assert await store.records.replace(key, {"n": 3}, second, ttl=600)
    assert await store.call("TTL", key) > 60

    _, third = await store.records.get_for_update(key)
    await store.records.delete(key)
    assert not await store.records.replace(key, {"n": 4}, third)
    assert await store.records.get_for_update(key) is None


async def test_tokens_are_packed_and_a_repeat_does_not_show_in_the_length(store):
    token = base64.urlsafe_b64encode(random.Random(1).randbytes(3000)).decode()
    repeated, unlike = (
        {"token": token, "name": token[:500]},
        {"token": token, "name": token[499::-1]},
    )
    sealed = store.records.seal("key", repeated)
    assert store.records.open("key", sealed) == repeated
    assert len(sealed) < 0.8 * 4500
    assert len(sealed) == len(store.records.seal("key", unlike))


async def test_secrets_rotate_with_nothing_lost(store):
    keys = [store.key("session", str(n)) for n in range(120)]
    table = store.key("table")
    await asyncio.gather(*(store.records.put(key, ALICE, 600) for key in keys))
    await store.call("HSET", table, "sealed", store.records.seal(table, ALICE), "name", "edo:x")
    await store.call("SET", store.key("plain"), "edo_text")
    _, revision = await store.records.get_for_update(keys[0])
    store.use_keyring(Keyring(["a secret that was dropped too early"]))
    await store.records.put(store.key("lost"), ALICE, 600)

    store.use_keyring(Keyring([NEW_SECRET, STORE_SECRET]))
    await store.records.put(store.key("recent"), ALICE, 600)
    assert await store.reseal() == ResealCounts(resealed=121, current=1, unreadable=1)

    store.use_keyring(Keyring([NEW_SECRET]))
    assert await asyncio.gather(*map(store.records.get, keys)) == [ALICE] * 120
    assert store.records.open(table, await store.call("HGET", table, "sealed")) == ALICE
    assert 500 < await store.call("TTL", keys[0]) <= 600
    assert await store.records.replace(keys[0], {"n": 1}, revision), "an update under way goes on"


@pytest.mark.parametrize("meanwhile", [None, {"sub": "bob"}])
async def test_resealing_undoes_no_change(store, store_servers, monkeypatch, meanwhile):
    key = store.key("session")
    await store.records.put(key, ALICE, 600)
    store.use_keyring(Keyring([NEW_SECRET, STORE_SECRET]))
    resealed = store.records.resealed

    def change_after_the_read(*arguments):
        change = ("SET", key, store.records.seal(key, meanwhile)) if meanwhile else ("DEL", key)
        store_servers.master_of(key).call(*change)
        return resealed(*arguments)

    monkeypatch.setattr(store.records, "resealed", change_after_the_read)
    assert (await store.reseal()).resealed == 0
    assert await store.records.get(key) == meanwhile
