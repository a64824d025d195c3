"""A key on a route."""

import asyncio

import aiohttp
import pytest

from edo_gateway.core.refusal import Refusal
from edo_gateway.features.apikeys import service
from edo_gateway.features.apikeys.text import id_within, new_id, new_text
from edo_gateway.store import changes, sentinel
from tests.features.apikeys.steps import ALICE, INVALID, OK, admin, audited, bearing, issue, use
from tests.support.programs import eventually


@pytest.mark.parametrize(
    "headers", [["Authorization"], ["X-API-Key"], ["Authorization", "X-API-Key"]]
)
async def test_the_app_learns_of_the_key_and_never_sees_it(gateway, app, headers):
    key = await issue(gateway, org="acme", permissions=["b", "a", "b"], **ALICE)
    forms = {**bearing(key), "X-API-Key": key["key"]}

    await gateway.get("/api", headers={name: forms[name] for name in headers})

    assert app.last.claims == {
        "iss": "urn:edo:api-key",
        "sub": key["id"],
        "credential": "api_key",
        "permissions": ["a", "b"],
        "org": "acme",
        "owner": ALICE,
    }
    assert key["key"] not in str(app.last.headers)
    assert (await gateway.get("/_edo/me", headers=bearing(key))).json == app.last.claims


def test_any_one_slip_fails_the_checksum():
    text = new_text(new_id())
    slips = [text[:i] + c + text[i + 1 :] for i in range(len(text)) for c in ("", "0", "f", "é")]
    for slip in set(slips) - {text}:
        with pytest.raises(Refusal, match="mistyped"):
            id_within(slip)


async def test_a_mistyped_key_is_refused_without_the_store(gateway, commands):
    text = new_text(new_id())
    for headers in (bearing(text[:-1]), {"X-API-Key": "hello"}, {"X-API-Key": ""}):
        reply = await gateway.get("/api", headers={**headers, "Accept": "text/html"})
        assert (reply.status, reply.json["error"]) == (401, "key_malformed")
        assert reply.headers["WWW-Authenticate"] == 'Bearer error="invalid_token"'
    assert commands == []
    assert await use(gateway, text) == INVALID
    assert commands == ["GET"]


async def test_the_right_id_with_another_secret_is_refused(gateway):
    key = await issue(gateway)
    assert await use(gateway, key) == OK
    assert await use(gateway, new_text(key["id"])) == INVALID


async def test_two_different_credentials_are_refused(gateway):
    one, other = (await issue(gateway))["key"], (await issue(gateway))["key"]
    for second in (("X-API-Key", other), *bearing(other).items(), *bearing("a.b.c").items()):
        reply = await gateway.get("/api", headers=[("X-API-Key", one), second])
        assert reply.refusal == (400, "credential_ambiguous")


async def test_no_key_and_another_kind_of_token_are_told_apart(gateway):
    assert (await gateway.get("/api")).refusal == (401, "credential_missing")
    assert await use(gateway, "a.b.c") == (401, "token_unrecognized")


async def test_a_key_ends_only_if_it_was_given_an_end(gateway, clock):
    permanent, brief = await issue(gateway), await issue(gateway, expires_in="1h")
    assert await use(gateway, brief) == OK
    clock.advance(3602)
    assert await use(gateway, brief) == (401, "key_expired")
    rotation = await admin(gateway, "POST", f"/keys/{brief['id']}/rotate")
    assert rotation.refusal == (409, "key_expired")
    clock.advance(100 * 365 * 86400)
    assert await use(gateway, permanent) == OK


async def test_bad_keys_push_no_good_one_out_of_the_cache(start, monkeypatch):
    monkeypatch.setattr(service, "CACHED_KEYS", 1)
    monkeypatch.setattr(changes, "LEASE", 600)  # or a busy machine would distrust its cache
    monkeypatch.setattr(sentinel, "_FRESH_FOR", 600)
    gateway = await start()
    key = await issue(gateway)
    await use(gateway, key)
    for key_id in (key["id"], new_id()):
        assert await use(gateway, new_text(key_id)) == INVALID

    # Only the cache can vouch for it now.
    assert await gateway.store.call("DEL", gateway.store.key("{api-keys}", "key", key["id"])) == 1
    assert await use(gateway, key) == OK


async def test_the_last_use_is_written_once_and_not_for_each_request(gateway, commands, clock):
    key = await issue(gateway)

    async def last_use():
        return (await admin(gateway, "GET", f"/keys/{key['id']}")).json["last_used_at"]

    assert await last_use() is None
    for _ in range(20):
        await use(gateway, key)
    first = await eventually(last_use)
    assert commands.count("ZADD") == 1

    clock.advance(61)
    await use(gateway, key)

    async def has_moved():
        return await last_use() > first

    await eventually(has_moved)


async def test_the_rate_limit_counts_each_key_over_all_gateways(start, logs):
    limit = {"rate_limit": 5, "rate_window": "1h"}
    one, other = await start(api_keys=limit), await start(api_keys=limit)
    busy, quiet = await issue(one), await issue(one)

    outcomes = await asyncio.gather(*(use(gateway, busy) for gateway in [one, other] * 4))

    assert sorted(outcomes) == [OK] * 5 + [(429, "key_rate_limited")] * 3
    reply = await other.get("/api", headers=bearing(busy))
    assert 3500 < int(reply.headers["Retry-After"]) <= 3600
    assert audited(logs, "denied")[-1]["sub"] == busy["id"]
    assert await use(one, quiet) == OK

    await one.reload(api_keys={"rate_limit": 5, "rate_window": "50ms"})

    async def passes():
        return await use(one, busy) == OK

    await eventually(passes)


async def test_a_stream_is_no_new_use_and_ends_with_its_key(start, http):
    gateway = await start(api_keys={"rate_limit": 2, "rate_window": "1h"})
    key = await issue(gateway)
    async with http.ws_connect(f"{gateway.url}/api", headers=bearing(key)) as socket:
        await admin(gateway, "PATCH", f"/keys/{key['id']}", name="checked again")
        await socket.send_str("still here")
        assert await socket.receive_str() == "still here"
        assert await use(gateway, key) == OK

        await admin(gateway, "DELETE", f"/keys/{key['id']}")
        assert (await socket.receive(30)).type != aiohttp.WSMsgType.TEXT


async def test_keys_claim_no_path_while_they_are_off(start, app):
    gateway = await start(routes=[{"path": "/open", "upstream": app.url, "public": True}])
    assert (await gateway.get("/_edo/keys")).status == 404
    assert (await admin(gateway, "GET", "/keys")).status == 404


async def test_a_gateway_that_is_only_a_pdp_takes_operators_keys(start, tmp_path, logs):
    (tmp_path / "rules.toml").write_text('[[rules]]\nid = "all"\neffect = "permit"\n')
    gateway = await start(routes=[], pdp={}, policy={"rules": "rules.toml"})
    question = {
        "subject": {"type": "user", "id": "alice"},
        "action": {"name": "read"},
        "resource": {"type": "record", "id": "1"},
    }

    async def evaluate(*permissions):
        headers = bearing(await issue(gateway, permissions=permissions))
        return (await gateway.post("/access/v1/evaluation", json=question, headers=headers)).status

    assert await evaluate("authzen") == 200
    assert await evaluate("other") == 403
    assert audited(logs, "denied")[-1]["reason"] == "permission_missing"
