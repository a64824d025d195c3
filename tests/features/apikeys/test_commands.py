"""`edo-gateway keys`, beside a running gateway and on the embedded store."""

import asyncio
import json
import os
import signal
import stat

import pytest
from click.testing import CliRunner

from edo_gateway.cli import main, running
from tests.features.apikeys.signed_in import BOTH, NO_CONTRACTOR, NOT_ALLOWED, ask, create
from tests.features.apikeys.steps import (
    ALICE,
    INVALID,
    ISSUER,
    OK,
    audited,
    claims_of,
    issue,
    listed,
    use,
)
from tests.support.gateway import Client, gateway_process, run_command, write_config
from tests.support.programs import eventually, free_port
from tests.support.store import fresh_prefix


@pytest.fixture
def keys(tmp_path, monkeypatch):
    """Runs the command in this process, on the settings of a gateway."""
    monkeypatch.setattr(running, "configure_logging", lambda *_: None)

    async def run(gateway, action, *arguments, stdin=None, exits=0):
        config = write_config(tmp_path / "gateway.toml", gateway.document)
        words = ["keys", action, "--config", str(config), *map(str, arguments)]
        result = await asyncio.to_thread(
            CliRunner().invoke, main, words, input=stdin, catch_exceptions=False
        )
        assert result.exit_code == exits, result.output
        return json.loads(result.stdout) if "--json" in arguments else result

    return run


@pytest.fixture
async def elsewhere(start, store_settings):
    """A gateway with another store and other secrets."""
    store = {**store_settings, "prefix": fresh_prefix()}
    return await start(store=store, secrets=["the secret of another deployment"])


async def test_the_life_of_a_key(gateway, keys, logs):
    owner = ["--iss", ISSUER, "--sub", "alice"]
    options = ["--name", "[bold]夜間", "--org", "acme", "--permission", "a", "--permission", "b"]
    key = await keys(gateway, "create", *options, *owner, "--json")
    claims = await claims_of(gateway, key)
    assert (claims["owner"], claims["org"], claims["permissions"]) == (ALICE, "acme", ["a", "b"])

    table = (await keys(gateway, "list", *owner)).stdout
    assert f"{key['id']}  [bold]夜間  alice  acme  a, b" in table

    await keys(gateway, "update", key["id"], "--permission", "c")
    await keys(gateway, "update", key["id"], "--name", "renamed")
    assert (await claims_of(gateway, key))["permissions"] == ["c"]
    assert "Removed every permission" in (await keys(gateway, "update", key["id"])).stderr
    [shown] = await keys(gateway, "list", key["id"], "--json")
    assert (shown["name"], shown["permissions"]) == ("renamed", [])

    rotated = (await keys(gateway, "rotate", key["id"])).stdout.strip()
    assert (await use(gateway, key), await use(gateway, rotated)) == (INVALID, OK)

    await keys(gateway, "delete", "-", stdin=f"{rotated}\r\n")
    assert await use(gateway, rotated) == INVALID
    assert "key_not_found" in (await keys(gateway, "delete", key["id"], exits=1)).stderr
    assert audited(logs, "key_deleted")[0]["by"] == "command"


async def test_paging_and_deleting_all_of_one_owner(gateway, keys):
    ids = {(await issue(gateway, **ALICE))["id"] for _ in range(3)}
    kept = await issue(gateway)
    cursor = (await keys(gateway, "list", "--limit", 3)).stderr.split()[-1]
    assert len(await keys(gateway, "list", "--cursor", cursor, "--json")) == 1

    await keys(gateway, "delete", exits=2)
    await keys(gateway, "delete", kept["id"], "--sub", "alice", exits=2)
    assert "iss" in (await keys(gateway, "delete", "--sub", "alice", exits=1)).stderr
    gone = await keys(gateway, "delete", "--iss", ISSUER, "--sub", "alice", "--json")
    assert set(gone["deleted"]) == ids
    assert await listed(gateway) == [kept["id"]]


async def test_keys_move_to_another_store_unchanged(gateway, elsewhere, keys, tmp_path, logs):
    old = await issue(gateway, "夜間", org="acme", permissions=["a"], expires_in="9d", **ALICE)
    new = await keys(gateway, "rotate", old["id"], "--overlap", "1h", "--json")
    await issue(gateway)
    await use(gateway, new)

    async def is_noted():
        return "last_used_at" in (await keys(gateway, "export")).stdout

    await eventually(is_noted)
    file = tmp_path / "keys.json"
    assert "Exported 2 keys." in (await keys(gateway, "export", "--output", file)).stderr
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert "File exists" in (await keys(gateway, "export", "--output", file, exits=2)).stderr
    exported = file.read_text()
    assert new["key"][-56:-8] not in exported

    file.write_bytes(exported.replace("\n", "\r\n").encode("utf-16"))  # as PowerShell's > saves it
    assert (await keys(elsewhere, "import", file, "--json"))["imported"] == 2
    assert (await keys(elsewhere, "export")).stdout == exported
    assert (await keys(elsewhere, "import", "--json", stdin=exported))["unchanged"] == 2
    assert len(audited(logs, "key_imported")) == 2
    assert await claims_of(elsewhere, old) == await claims_of(gateway, new)
    assert await listed(elsewhere, "org=acme") == [old["id"]]


async def test_suspended_permissions_move_with_their_key(site, user, store_settings, keys):
    routes = {"/api": {"auth": ["api_key"]}}
    here, there = (
        await site(routes),
        await site(routes, store=store_settings | {"prefix": fresh_prefix()}),
    )
    key = await create(await user(here, "alice", roles=["read"]), "read")
    await user(here, "alice", name="Alice")
    assert "(read)" in (await keys(here, "list")).stdout

    await keys(there, "import", stdin=(await keys(here, "export")).stdout)

    assert (await claims_of(there, key))["permissions"] == []
    await user(there, "alice", roles=["read"])
    assert (await claims_of(there, key))["permissions"] == ["read"]


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("keys export --output keys.json", 2),
        ("keys list", 2),
        ("keys delete --iss x --sub alice", 2),
        (f"keys rotate {'0' * 20}", 2),
        (f"keys update {'0' * 20}", 2),
        ("sessions list", 2),
        ("sessions revoke --all", 2),
        ("secrets reseal", 2),
        ("check", 0),
    ],
)
def test_a_command_that_adds_nothing_makes_no_store(tmp_path, monkeypatch, line, code):
    monkeypatch.chdir(tmp_path)
    config = write_config(tmp_path / "gateway.toml", {"data_dir": "mistyped", "api_keys": {}})
    result = CliRunner().invoke(main, [*line.split(), "--config", str(config)])
    assert result.exit_code == code, result.output
    assert str(tmp_path / "mistyped") in result.output
    assert list(tmp_path.iterdir()) == [config]


async def test_one_key_can_be_moved_alone(gateway, elsewhere, keys):
    await keys(elsewhere, "import", stdin=(await keys(gateway, "export")).stdout)  # none yet
    moved, _ = await issue(gateway), await issue(gateway)
    await keys(elsewhere, "import", stdin=(await keys(gateway, "export", moved["id"])).stdout)
    assert await listed(elsewhere) == [moved["id"]]
    assert "key_not_found" in (await keys(gateway, "export", "0" * 20, exits=1)).stderr


async def test_an_import_revives_and_overwrites_only_when_told_to(gateway, keys):
    deleted, rotated = await issue(gateway), await issue(gateway)
    exported = (await keys(gateway, "export")).stdout
    await keys(gateway, "delete", deleted["id"])
    newer = await keys(gateway, "rotate", rotated["id"], "--json")

    report = await keys(gateway, "import", "--json", stdin=exported, exits=1)
    skipped = {entry["id"]: entry["reason"] for entry in report["skipped"]}
    assert skipped == {deleted["id"]: "deleted", rotated["id"]: "differs"}
    assert [await use(gateway, key) for key in (deleted, rotated, newer)] == [INVALID, INVALID, OK]

    assert (await keys(gateway, "import", "--replace", "--json", stdin=exported))["replaced"] == 2
    assert [await use(gateway, key) for key in (deleted, rotated, newer)] == [OK, OK, INVALID]


async def test_a_damaged_file_imports_nothing(gateway, elsewhere, keys):
    await issue(gateway)
    exported = (await keys(gateway, "export")).stdout
    document = json.loads(exported)
    [good] = document["keys"]
    damaged = {
        "is not valid JSON": exported[:-4],
        "is not the output of": "[]",
        "another version": json.dumps(document | {"version": 2}),
        "without quotes": json.dumps(document | {"version": "1"}),
        "an object for each id": json.dumps(document | {"aside": []}),
        "key 1: suspended": json.dumps(document | {"aside": {good["id"]: {"suspended": 1}}}),
        "key 2: hash": json.dumps(document | {"keys": [good, good | {"hash": "short"}]}),
        "is there twice": json.dumps(document | {"keys": [good, good]}),
    }
    for fault, text in damaged.items():
        assert fault in (await keys(elsewhere, "import", stdin=text, exits=2)).stderr
    assert await listed(elsewhere) == []


async def test_a_key_survives_kill_9_of_gateway_and_store_and_new_secrets(tmp_path, app, http):
    port = free_port()
    routes = [{"path": "/api", "upstream": app.url, "auth": ["api_key"]}]
    document = {"listen": f"127.0.0.1:{port}", "routes": routes, "audit_log": "audit.log"}
    config = write_config(tmp_path / "gateway.toml", document)
    client = Client(http, f"http://127.0.0.1:{port}")

    with gateway_process("serve", "--config", config, port=port, start_new_session=True) as first:
        made = run_command("keys", "create", "--config", config, "--name", "kept", "--json")
        store_pid = int((tmp_path / "data/store/valkey.pid").read_text())
        os.killpg(first.pid, signal.SIGSTOP)  # so that it cannot start the store again
        os.kill(store_pid, signal.SIGKILL)
        os.killpg(first.pid, signal.SIGKILL)
    key = json.loads(made.stdout)

    write_config(config, document | {"secrets": ["a secret that was never used before"]})
    with gateway_process("serve", "--config", config, port=port):
        assert await use(client, key) == OK
    assert json.loads((tmp_path / "audit.log").read_text())["key_id"] == key["id"]


async def test_a_move_lifts_no_rule_on_an_owner(site, user, keys, provider, store_settings):
    routes = {"/ui": {}, "/api": {"auth": BOTH, "allow": NO_CONTRACTOR}}
    old = await site(routes, api_keys={"manage_org_permission": "manage"})
    carol = await user(old, "carol", contractor=True, roles=["manage"], company="acme")
    shared = await issue(old, iss=provider.issuer, org="acme")
    held = (await ask(carol, "POST", f"/{shared['id']}/rotate")).json
    made = [await create(await user(old, sub)) for sub in ("alice", "dave")]
    made += [await create(carol), held]
    store = {**store_settings, "prefix": fresh_prefix()}
    new = await site(routes, store=store, secrets=["the secret of another deployment"])
    await user(new, "dave", contractor=True)

    await keys(new, "import", stdin=(await keys(old, "export")).stdout)

    later = await site(routes, store=store, secrets=["the secret that it has a year later"])
    assert [await use(later, key) for key in made] == [OK, NOT_ALLOWED, NOT_ALLOWED, NOT_ALLOWED]
    await user(later, "carol", company="acme")
    assert await use(later, held) == OK


async def test_an_export_without_the_secret_holds_the_excerpt(site, user, keys, provider):
    routes = {"/ui": {}, "/api": {"auth": BOTH, "allow": NO_CONTRACTOR}}
    await create(await user(await site(routes), "carol", contractor=True, email="c@example.org"))
    result = await keys(
        await site(routes, secrets=["a secret that opens nothing stored"]), "export"
    )
    assert json.loads(result.stdout)["users"] == [
        {"iss": provider.issuer, "sub": "carol", "contractor": True}
    ]


async def test_an_export_says_when_it_lacks_claims(site, user, keys):
    await create(await user(await site(routes := {"/api": {"auth": BOTH}}), "alice"))
    result = await keys(
        await site(routes, secrets=["a secret that opens nothing stored"]), "export"
    )
    assert "Owners left without claims" in result.stderr
    assert "users" not in json.loads(result.stdout)


async def test_an_import_refuses_claims_of_the_wrong_form(gateway, keys):
    for users, cause in [
        ({}, '"users" must be a list'),
        ([ALICE, {"iss": ISSUER}], "user 2: sub"),
        ([ALICE | {"permissions": 1}], "user 1: permissions"),
    ]:
        text = json.dumps({"format": "edo-gateway-keys", "version": 1, "keys": [], "users": users})
        assert cause in (await keys(gateway, "import", stdin=text, exits=2)).stderr
