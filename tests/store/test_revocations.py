"""Every revocation, with the store failing at each of its steps in turn, and then repeated.

The steps are whatever commands the call sends, so this knows nothing of how it is done. The worker
that fails is taken to die there: nothing that it kept in memory helps the repeat.
"""

import asyncio
import contextlib
import os

import pytest

from edo_gateway.core.refusal import Refusal
from edo_gateway.features.apps.grants import Grants
from edo_gateway.sessions.directory import Directory
from edo_gateway.store import StoreUnavailable, changes
from edo_gateway.store.cluster import Cluster
from edo_gateway.store.connection import Connection
from edo_gateway.store.node import Node
from tests.features.apikeys import steps as keys
from tests.features.apps import steps as apps
from tests.features.apps.conftest import accounts_file, cell_settings  # noqa: F401
from tests.features.apps.saml import CELL
from tests.sessions.steps import APP_TOKEN, HOUR, exchange, stored_keys
from tests.support.agent import Agent
from tests.support.gateway import bearer, settings_from
from tests.support.programs import eventually
from tests.support.scripted_provider import ABSENT
from tests.support.store import announce

_MOST_STEPS = 60
_POLLING = {"XRANGE", "XREVRANGE", "HELLO", "SENTINEL", "PING"}
# The server is the same afterwards, whether one of these was lost on its way there or back.
_READS = {"GET", "MGET", "EXISTS", "ZRANGE", "SMEMBERS", "ZMSCORE", "SCAN", "INFO"}


@pytest.fixture
def store_servers(shared_redis):
    return shared_redis(os.environ.get("TEST_STORE", "single"))


@pytest.fixture(autouse=True)
def short_lease(monkeypatch):
    monkeypatch.setattr(changes, "LEASE", 0.04)
    monkeypatch.setattr(changes, "_POLL_PAUSE", 0.02)


class Outage:
    """It begins at a step, which is lost on its way there or on its way back."""

    def __init__(self, step, reaches_server):
        self.steps_left, self.reaches_server, self.began_at = step, reaches_server, None

    @contextlib.contextmanager
    def during(self):
        def failing(send):
            async def call(sender, *command):
                name = command[0]
                if (name in _POLLING and not hasattr(name, "secure")) or command[1:] == ("INFO",):
                    return await send(sender, *command)
                self.steps_left -= 1
                if self.steps_left >= 0:
                    return await send(sender, *command)
                if self.steps_left == -1:
                    self.began_at = command[:4]
                    if self.reaches_server:
                        await send(sender, "".join(name), *command[1:])  # and not made durable
                raise StoreUnavailable

            return call

        with pytest.MonkeyPatch.context() as patch:
            for sender, method in (Node, "call"), (Connection, "call"), (Cluster, "execute"):
                patch.setattr(sender, method, failing(getattr(sender, method)))
            patch.setattr(changes.Changes, "announce_later", lambda *_: None)
            yield


async def fail_at_every_step(prepare, *workers):
    """`prepare` gives two functions: one revokes, one asks a worker about the old state."""
    for step in range(_MOST_STEPS):
        for reaches_server in (False, True):
            revoke, is_honoured = await prepare()
            assert all([await is_honoured(worker) for worker in workers])
            with (outage := Outage(step, reaches_server)).during():
                status = await revoke()
            where = f"step {step}, {outage.began_at}, {reaches_server=}"
            if status == 503:
                status = await revoke()
            assert status < 500, where
            for worker in workers:
                assert not await is_honoured(worker), where
                await eventually(lambda w=worker: w.store.is_current)  # its cache is in use
                assert not await is_honoured(worker), where
            if outage.began_at is None:
                assert step > 2
                return
            if outage.began_at[0] in _READS:
                break
    pytest.fail("its steps have no end")


async def status_of(call):
    try:
        return getattr(await call, "status", 200)
    except Refusal as refusal:
        return refusal.status


@pytest.fixture
def start(start_gateway, provider, app):
    return lambda: start_gateway(
        providers=[provider.settings()],
        admin={"tokens": [keys.ADMIN_TOKEN]},
        token_store={"tokens": [APP_TOKEN]},
        routes=[{"path": "/api", "upstream": app.url, "auth": ["session", "api_key"]}],
    )


@pytest.mark.parametrize("way", ["logout", "back-channel", "by sid", "by id", "by user", "all"])
async def test_sessions(start, visit, provider, clock, tmp_path, way):
    here, there = await start(), await start()
    directory = Directory(settings_from(here.document, tmp_path), here.store, clock)

    async def prepare():
        provider.user = {"sub": (sub := os.urandom(8).hex())}
        alice = visit(here)
        await alice.sign_in("/api")
        cookie = alice.cookie_header
        tag = (await here.get("/api", headers=cookie)).json["claims"]["at_tag"]
        [session] = (await keys.admin(here, "GET", f"/sessions?sub={sub}")).json["sessions"]
        whom = {"sid": provider.last_sid, "sub": ABSENT} if way == "by sid" else {}
        form = {"logout_token": provider.logout_token(**whom)}
        revoke = {
            "logout": lambda: alice.submit("/_edo/logout"),
            "by id": lambda: directory.revoke_one(session["id"]),
            "by user": lambda: keys.admin(here, "DELETE", f"/sessions?sub={sub}"),
            "all": lambda: directory.revoke_all(None),
        }.get(way, lambda: here.post("/_edo/backchannel-logout", data=form))

        async def is_honoured(worker):
            replies = await worker.get("/api", headers=cookie), await exchange(worker, tag)
            return any(reply.status == 200 for reply in replies)

        return lambda: status_of(revoke()), is_honoured

    await fail_at_every_step(prepare, there, here)


@pytest.mark.parametrize("way", ["delete", "by owner", "rotate", "narrow"])
async def test_keys(start, way):
    here, there = await start(), await start()

    async def prepare():
        whose = {"iss": keys.ISSUER, "sub": os.urandom(8).hex()}
        count = 2 if way == "by owner" else 1
        made = [await keys.issue(here, permissions=["write"], **whose) for _ in range(count)]
        target = f"/keys/{made[0]['id']}"
        method, target, order = {
            "delete": ("DELETE", target, {}),
            "by owner": ("DELETE", "/keys?iss={iss}&sub={sub}".format(**whose), {}),
            "rotate": ("POST", f"{target}/rotate", {"overlap": 0}),
            "narrow": ("PATCH", target, {"permissions": []}),
        }[way]

        async def is_honoured(worker):
            replies = [await worker.get("/api", headers=bearer(key["key"])) for key in made]
            return any(r.status == 200 and r.json["claims"].get("permissions") for r in replies)

        return lambda: status_of(keys.admin(here, method, target, **order)), is_honoured

    await fail_at_every_step(prepare, there, here)


@pytest.mark.parametrize("way", ["account", "reuse"])
async def test_app_tokens(start_gateway, cell_settings, clock, way):  # noqa: F811
    here, there = await start_gateway(**cell_settings()), await start_gateway(**cell_settings())

    async def prepare():
        spent = await apps.tokens_for(here)
        tokens = (await apps.refresh(here, spent)).json
        await announce(
            here.store, here.store.key("nothing")
        )  # the refresh's announcement has been heard
        clock.advance(60)

        def revoke():
            if way == "reuse":
                return status_of(apps.refresh(here, spent))
            return status_of(Grants(here.store, CELL).end_all("alice"))

        async def is_honoured(worker):
            return not await apps.is_refused(worker, tokens)

        return revoke, is_honoured

    await fail_at_every_step(prepare, there, here)


@pytest.mark.parametrize("way", ["revoke", "reuse"])
async def test_oauth_grants(start_gateway, provider, app, visit, clock, way):
    settings = {
        "providers": [provider.settings()],
        "oauth": {"registration": True},
        "routes": [{"path": "/mcp", "upstream": app.url, "auth": ["oauth"]}],
    }
    here = await start_gateway(**settings)
    there = await start_gateway(**settings, public_url=here.url)
    agent = await Agent.registered(here, here.url + "/mcp")

    async def prepare():
        provider.user = {"sub": os.urandom(8).hex()}
        spent = await agent.tokens(visit(here))
        headers = bearer((await agent.refresh(spent)).json["access_token"])
        clock.advance(60)

        def revoke():
            if way == "reuse":
                return status_of(agent.refresh(spent))
            return status_of(agent.post("revoke", token=spent["refresh_token"]))

        async def is_honoured(worker):
            reply = await worker.get("/mcp", headers=headers | {"Host": here.document["listen"]})
            return reply.status == 200

        return revoke, is_honoured

    await fail_at_every_step(prepare, there, here)


async def test_a_refresh_is_announced_though_the_first_try_at_that_fails(
    start, visit, clock, monkeypatch
):
    here, there = await start(), await start()
    alice = visit(here)
    await alice.sign_in("/api")
    [key] = await stored_keys(here, "session:*")
    announce, faults = changes.Changes.announce, [StoreUnavailable()]

    async def failing_once(self, changed, wait):
        if faults and key in changed:
            raise faults.pop()
        await announce(self, changed, wait)

    monkeypatch.setattr(changes.Changes, "announce", failing_once)
    clock.advance(HOUR)
    with there.store.watch(key) as heard:
        await alice.get("/api")
        await asyncio.wait_for(heard.wait(), 30)
    assert not faults
