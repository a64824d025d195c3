"""The copies of table privileges that routes use."""

import asyncio

import pytest

from edo_gateway.database import DatabaseUnavailable
from edo_gateway.features.database import grants as grants_module
from edo_gateway.features.database.grants import GrantCache
from tests.support.programs import eventually


class Reader:
    def __init__(self):
        self.asked = []
        self.letters = "r"
        self.may_answer = asyncio.Event()
        self.may_answer.set()

    async def __call__(self, user):
        self.asked.append(user)
        letters = self.letters
        await self.may_answer.wait()
        if letters is None:
            raise DatabaseUnavailable("down")
        return {"orders": letters}


@pytest.fixture
def reader():
    return Reader()


@pytest.fixture
async def cache(reader, clock):
    cache = GrantCache(reader, clock, 100)
    yield cache
    await cache.close()


async def test_callers_share_one_query_even_if_the_first_hangs_up(cache, reader):
    reader.may_answer.clear()
    first, *others = [asyncio.create_task(cache.recent("alice")) for _ in range(9)]
    await eventually(lambda: reader.asked)
    first.cancel()
    reader.may_answer.set()
    assert [copy.tables for copy in await asyncio.gather(*others)] == [{"orders": "r"}] * 8
    assert reader.asked == ["alice"]


async def test_a_copy_in_use_is_renewed_without_a_wait(cache, reader, clock):
    old = await cache.recent("alice")
    reader.may_answer.clear()
    clock.advance(51)
    assert await cache.recent("alice") is old
    await eventually(lambda: len(reader.asked) == 2)


@pytest.mark.parametrize("step", [50, -100])
async def test_an_outage_never_lengthens_the_life_of_a_copy(cache, reader, clock, step):
    old = await cache.recent("alice")
    reader.letters = None
    clock.advance(51)
    for _ in range(9):
        assert await cache.recent("alice") is old
        await asyncio.sleep(0)
    assert len(reader.asked) == 2
    clock.advance(step)
    with pytest.raises(DatabaseUnavailable):
        await cache.recent("alice")


async def test_the_current_answer_is_never_that_of_an_earlier_query(cache, reader):
    reader.may_answer.clear()
    earlier = asyncio.create_task(cache.recent("alice"))
    await eventually(lambda: reader.asked)
    reader.letters = "rw"
    reader.may_answer.set()
    assert (await cache.current("alice")).tables == {"orders": "rw"}
    assert (await earlier).tables == {"orders": "r"}


async def test_the_oldest_copy_makes_room(cache, reader, monkeypatch):
    monkeypatch.setattr(grants_module, "_MOST_TABLES", 110)
    for user in "abcbca":
        await cache.recent(user)
    assert reader.asked == list("abca")


async def test_callers_who_share_a_failed_query_get_a_refusal_each(cache, reader):
    reader.letters = None
    calls = cache.recent("alice"), cache.recent("alice")
    one, other = await asyncio.gather(*calls, return_exceptions=True)
    assert (type(one), type(other), reader.asked) == (*[DatabaseUnavailable] * 2, ["alice"])
    assert one is not other
