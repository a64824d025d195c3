"""A sign-in leaves its session in the worker's cache, unless it has ended meanwhile."""

from tests.sessions.steps import AS_ADMIN, answer_to, claims_of, listed, with_cookie
from tests.support.programs import eventually


def amid_the_next_sign_in(gateway, monkeypatch, action):
    """Runs `action` once the record and the indexes are written, and before the token is."""
    records = gateway.store.records
    put, pending = records.put, [action]

    async def interrupted(key, *arguments, **options):
        if pending and key.startswith(gateway.store.key("tag", "")):
            action = pending.pop()
            await eventually(lambda: listed(gateway))  # the index is written alongside
            await action()
        return await put(key, *arguments, **options)

    monkeypatch.setattr(records, "put", interrupted)


async def test_the_first_page_is_told_what_a_read_of_the_record_would_give(
    start, visit, provider, monkeypatch
):
    monkeypatch.setattr("edo_gateway.store.changes.LEASE", 60)  # a loaded machine outlasts it
    gateway = await start()
    guest = visit(gateway)
    provider.user = {"sub": "alice", "name": "ア", "age": 1.5, "of": {"groups": ["a", None]}}
    answer = await answer_to(await guest.get("/ui"), provider)
    await eventually(lambda: gateway.store.is_current)
    assert (await guest.get(answer)).status == 302
    with monkeypatch.context() as patch:
        patch.delattr(type(gateway.store.records), "get")
        told = await claims_of(guest)
    assert told["of"] == provider.user["of"]
    assert await claims_of(with_cookie(visit(await start()), guest.cookie)) == told


async def test_a_session_that_is_revoked_while_it_is_written_is_not_served(
    start, gateway, guest, provider, monkeypatch
):
    other = await start()

    async def revoke():
        reply = await other.admin.request("DELETE", "/sessions?sub=alice", headers=AS_ADMIN)
        assert reply.status < 300

    answer = await answer_to(await guest.get("/ui"), provider)
    amid_the_next_sign_in(gateway, monkeypatch, revoke)
    assert (await guest.get(answer)).status == 302
    assert await claims_of(guest) is None


async def test_a_session_that_is_evicted_while_it_is_written_does_not_live_on_unlisted(
    start, visit, provider, monkeypatch
):
    gateway = await start(session={"max_per_user": 1})
    first, second = visit(gateway), visit(gateway)
    answer = await answer_to(await first.get("/ui"), provider)
    amid_the_next_sign_in(gateway, monkeypatch, lambda: second.sign_in("/ui"))
    assert (await first.get(answer)).status == 302
    assert await claims_of(first) is None
    assert (await claims_of(second))["sub"] == "alice"
    assert len(await listed(gateway)) == 1
