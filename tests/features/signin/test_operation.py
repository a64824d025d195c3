"""Several gateways, faults, floods, limits, and what the store and the logs hold."""

import asyncio

import pytest

from edo_gateway.config.errors import ConfigError
from edo_gateway.features.signin import attempts
from edo_gateway.store import StoreUnavailable
from tests.sessions.steps import HOUR, answer_to, claims_of, listed, stored_keys, with_cookie
from tests.support.gateway import SECRET, settings_from
from tests.support.programs import eventually
from tests.support.seeded_sessions import seed_sessions
from tests.support.store import announce
from tests.support.visitor import query_of

_CONTENT = """
local kind = redis.call('TYPE', KEYS[1]).ok
if kind == 'string' then return {redis.call('GET', KEYS[1])} end
if kind == 'hash' then return redis.call('HGETALL', KEYS[1]) end
return kind == 'zset' and redis.call('ZRANGE', KEYS[1], 0, -1) or {}
"""


async def bytes_under(gateway, pattern):
    size = gateway.store.script("return redis.call('MEMORY', 'USAGE', KEYS[1], 'SAMPLES', 0)")
    return sum([await size([key]) for key in await stored_keys(gateway, pattern)])


async def test_any_gateway_finishes_any_sign_in(start, gateway, guest, provider):
    answer = await answer_to(await guest.get("/ui"), provider)
    other = await start(
        public_url=gateway.url, secrets=["a new secret, long enough to be one", SECRET]
    )
    guest.routes[gateway.url] = other.url
    assert (await guest.visit(answer)).json["claims"]["sub"] == "alice"
    assert len(provider.seen("authorize")) == 1


async def test_a_session_outlives_the_secret_that_it_began_under(gateway, alice):
    new = "a new secret, long enough to be one"
    await gateway.reload(secrets=[new, SECRET])
    await gateway.store.reseal()
    await gateway.reload(secrets=[new])
    assert await claims_of(alice)


async def test_a_gateway_starts_while_its_provider_is_down(start, alice, visit, provider, clock):
    provider.down = True
    late = await start()
    assert (await late.get("/ui", headers=alice.cookie_header)).status == 200
    page = await visit(late).get("/ui")
    assert (page.refusal, 'id="retry"' in page.text) == ((503, "provider_unavailable"), True)
    provider.down = False
    clock.advance(2)
    await visit(late).sign_in("/ui")


async def test_a_store_fault_clears_no_cookie_and_starts_no_sign_in(gateway, alice, monkeypatch):
    async def fail(*_):
        raise StoreUnavailable

    await announce(gateway.store, *await stored_keys(gateway, "session:*"), wait=False)
    with monkeypatch.context() as fault:
        fault.setattr(gateway.store.records, "get", fail)
        for reply in (await alice.get("/ui"), await alice.sign_out()):
            assert reply.refusal == (503, "store_unavailable")
            assert "Set-Cookie" not in reply.headers
    assert await claims_of(alice)


async def test_a_refreshed_token_is_saved_through_a_store_fault(
    gateway, alice, provider, clock, monkeypatch
):
    replace, faults = gateway.store.records.replace, [StoreUnavailable()]

    async def fail_once(*arguments):
        if faults:
            raise faults.pop()
        return await replace(*arguments)

    monkeypatch.setattr(gateway.store.records, "replace", fail_once)
    provider.single_use_refresh = True
    clock.advance(HOUR)

    async def renewed():
        return (await claims_of(alice))["at_exp"] > clock() + 60

    await eventually(renewed)
    assert (faults, len(provider.issued)) == ([], 2)


async def test_a_flood_fills_only_its_own_pool(start, visit, provider, monkeypatch):
    monkeypatch.setattr(attempts, "POOL_BYTES", 20_000)
    gateway = await start(trusted_proxies=["127.0.0.1"])
    afar, beside = visit(gateway, headers={"X-Forwarded-For": "192.0.2.7"}), visit(gateway)
    from_afar, crowded_out, with_a_cookie = [
        await answer_to(await visitor.get("/ui"), provider) for visitor in (afar, beside, beside)
    ]
    for target in ("/ui", "/ui?" + "x" * 8000):
        await asyncio.gather(*(gateway.get(target) for _ in range(150)))
        assert await bytes_under(gateway, "attempts*") < 40_000
    assert len(await stored_keys(gateway)) == 7
    assert (await beside.get(crowded_out)).reason == "state_unknown"
    assert (await beside.visit(with_a_cookie)).status == 200
    assert (await afar.visit(from_afar)).status == 200


async def test_a_flood_of_guests_spares_a_users_attempt(alice, guest, provider, monkeypatch):
    monkeypatch.setattr(attempts, "POOL_BYTES", 20_000)
    answer = await answer_to(await alice.get("/refresh?redirect_uri=/ui/next"), provider)
    for _ in range(5):
        await guest.get("/ui?" + "x" * 8000)
    assert (await alice.get(answer)).headers["Location"] == "/ui/next"


def test_one_ipv6_subscriber_has_one_pool():
    states = {attempts.new_state(f"2001:db8:0:{n:x}::{n:x}", has_cookie=False) for n in range(256)}
    assert len({state[0] for state in states}) == 1


async def test_made_up_cookies_take_no_room_in_the_cache(gateway, alice):
    made_up = [f"{handle}{n:032}" for handle in (alice.cookie[:24], "0" * 24) for n in range(5)]
    for cookie in made_up:
        assert await claims_of(with_cookie(alice, cookie)) is None
    assert await claims_of(alice)
    assert sum(map(len, gateway.store._changes.caches)) == 1  # noqa: SLF001


async def test_one_more_session_ends_the_users_oldest(start, visit):
    gateway = await start(session={"max_per_user": 2})
    visitors = [visit(gateway) for _ in range(3)]
    for visitor in visitors:
        await visitor.sign_in("/ui")
    await visitors[2].sign_in("/refresh?redirect_uri=/ui")
    assert [bool(await claims_of(visitor)) for visitor in visitors] == [False, True, True]
    assert len(await listed(gateway)) == 2


async def test_a_session_is_small_and_everything_expires(gateway, guest, tmp_path):
    settings = settings_from(gateway.document, tmp_path)
    users = ({"sub": f"user-{n}"} for n in range(20))
    cookies = await seed_sessions(settings, gateway.store, users, id_token="")
    assert await bytes_under(gateway, "*:*") / 20 < 2000
    assert (await claims_of(with_cookie(guest, cookies[7])))["sub"] == "user-7"
    await guest.get("/ui")
    assert all([await gateway.store.call("PTTL", key) > 0 for key in await stored_keys(gateway)])


async def test_no_secret_is_readable_in_the_store_a_log_or_a_page(
    gateway, alice, provider, clock, logs
):
    answer = query_of(alice.trail[-2])
    clock.advance(HOUR)
    tag = (await claims_of(alice))["at_tag"]
    pending = query_of((await alice.get("/refresh?redirect_uri=/ui")).headers["Location"])
    secrets = [alice.cookie[:24], alice.cookie[24:], tag, answer["code"], answer["state"]]
    secrets += [pending["state"], pending["nonce"]]
    secrets += [
        r[n] for r in provider.issued for n in ("access_token", "refresh_token", "id_token")
    ]
    read = gateway.store.script(_CONTENT)
    stored = repr({key: await read([key]) for key in await stored_keys(gateway)})
    shown = (await alice.get("/_edo/account")).text + repr(await listed(gateway)) + repr(logs)
    assert [secret for secret in secrets if secret in stored + shown] == []
    assert "alice" not in stored


async def test_forward_auth_signs_in_at_the_original_url_and_saves_no_form(start, visit, clock):
    gateway = await start(forward_auth={"proxy": "caddy"}, trusted_proxies=["127.0.0.1"])
    visitor = visit(gateway)

    async def ask(method, **headers):
        original = {"Method": method, "Host": gateway.url[7:], "Uri": "/ui/page?a=1"}
        headers |= {f"X-Forwarded-{name}": value for name, value in original.items()}
        return await visitor.get("/_edo/auth", headers=headers)

    tab = await ask("GET", **{"User-Agent": "Mozilla/5.0", "Sec-Fetch-Dest": "document"})
    assert (tab.status, "/_edo/depart?" in tab.headers["Location"]) == (302, True)
    assert (await visitor.follow(await ask("GET"))).json["target"] == "/ui/page?a=1"
    assert "X-Edo-User" in (await ask("GET")).headers
    clock.advance(8 * 24 * HOUR)
    form = {"Content-Type": "multipart/form-data", "Origin": gateway.url}
    assert (await ask("POST", **form)).refusal == (401, "form_not_sent")


@pytest.mark.parametrize(
    ("settings", "mend"),
    [
        ({"session": {"lifetime": "1h", "renew_within": "1h"}}, "shorter than lifetime"),
        ({"session": {"cookie_domain": "example.org"}}, "public_url must lie under"),
        ({"session": {"cookie_domain": "org"}}, 'such as "example.org"'),
        ({"session": {"return_path": "return"}}, "a plain path"),
        ({"session": {"return_path": "/refresh"}}, "two of the gateway's endpoints"),
        ({"routes": [{"path": "/", "providers": ["typo"]}]}, "there are: main"),
        ({"routes": [{"path": "/", "public": True, "max_age": 5}]}, "knows no caller"),
        ({"routes": [{"path": "/", "auth": ["api_key"], "max_age": 5}]}, "add one of them"),
        ({"routes": [{"path": "/", "public": True, "pass_access_token": True}]}, "needs a route"),
        ({"providers": []}, r"needs a \[\[providers\]\]"),
    ],
)
async def test_a_wrong_setting_says_how_to_mend_it(start, settings, mend):
    with pytest.raises(ConfigError, match=mend):
        await start(**settings)
