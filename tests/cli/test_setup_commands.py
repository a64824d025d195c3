"""`init`, `check`, `schema`, and `serve` up to the point where it is ready."""

import asyncio
import json
import socket
import stat
import tomllib

import jsonschema
import pytest

from edo_gateway.server.schema import json_schema, reference_page
from tests.support.gateway import gateway_process, run_command, write_config
from tests.support.programs import ROOT, free_port
from tests.support.visitor import Visitor


def test_init_writes_a_private_config_that_checks_and_never_overwrites(tmp_path):
    config = tmp_path / "gateway.toml"
    assert run_command("init", cwd=tmp_path).returncode == 0
    written = config.read_text()
    assert stat.S_IMODE(config.stat().st_mode) == 0o600
    jsonschema.validate(tomllib.loads(written), json_schema())

    checked = run_command("check", "--config", config, "--offline")
    assert checked.returncode == 0, checked.stderr
    assert list(tmp_path.iterdir()) == [config]

    again = run_command("init", cwd=tmp_path)
    assert (again.returncode, config.read_text()) == (2, written)
    assert "is already there" in again.stderr


def test_init_keeps_the_keys_of_a_gateway_that_ran_without_a_file(tmp_path):
    variables = {"EDO_UPSTREAM": "http://127.0.0.1:9000", "EDO_ROUTES__0__AUTH": "api_key"}
    made = run_command("keys", "create", "--name", "ci", env=variables, cwd=tmp_path)
    assert made.returncode == 0, made.stderr
    assert run_command("init", cwd=tmp_path).returncode == 0
    listed = run_command(
        "keys", "list", "--json", "--config", "gateway.toml", env=variables, cwd=tmp_path
    )
    assert made.stdout.split("_")[2] in listed.stdout, listed.stderr


async def test_check_passes_only_when_every_part_answers(gateway_document, provider, app, tmp_path):
    async def check(upstream):
        routes = [{"path": "/ui", "upstream": upstream}]
        document = gateway_document(providers=[provider.settings()], routes=routes)
        config = write_config(tmp_path / "gateway.toml", document)
        done = await asyncio.to_thread(run_command, "check", "--config", config, "--json")
        findings = json.loads(done.stdout)["findings"]
        return done.returncode, [f["subject"].split()[0] for f in findings if f["level"] == "error"]

    assert await check(app.url) == (0, [])
    provider.down = True
    assert await check(f"http://127.0.0.1:{free_port()}") == (1, ["provider", "upstream"])


def test_check_tells_each_failure_once(tmp_path):
    nobody = f"127.0.0.1:{free_port()}"
    database = dict.fromkeys(
        ("auth_connection_string", "connection_string"), f"postgresql://{nobody}/orders"
    )
    document = {
        "secrets": ["s" * 32],
        "store": {"url": f"redis://{nobody}"},
        "providers": [{"issuer": f"http://{nobody}", "client_id": "gateway"}],
        "database": database | {"secret_key": "k" * 32},
    }
    done = run_command("check", "--config", write_config(tmp_path / "gateway.toml", document))
    failed = [line.split()[1] for line in done.stdout.splitlines() if line.startswith("error")]
    assert (failed, done.stderr) == (["store:", "provider", "database", "database"], "")


def test_a_wrong_setting_has_no_traceback(tmp_path):
    config = write_config(tmp_path / "gateway.toml", {"workers": "many"})
    done = run_command("serve", "--config", config)
    assert done.returncode == 2
    assert done.stderr == f'{config}: workers: write a number from 1 to 256, or "auto"\n'


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        done = run_command("serve", env={"EDO_LISTEN": listen}, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.startswith(f"Cannot listen on {listen}: Address already in use")


async def test_the_environment_alone_serves_and_sessions_survive_a_kill(provider, app, tmp_path):
    port, client = free_port(), provider.settings()
    environment = {
        "EDO_LISTEN": f"127.0.0.1:{port}",
        "EDO_ISSUER": client["issuer"],
        "EDO_CLIENT_ID": client["client_id"],
        "EDO_CLIENT_SECRET": client["client_secret"],
        "EDO_UPSTREAM": app.url,
    }
    async with Visitor(f"http://127.0.0.1:{port}") as visitor:
        with gateway_process("serve", port=port, env=environment, cwd=tmp_path) as first:
            await visitor.sign_in("/ui")
            first.kill()
        with gateway_process("serve", port=port, env=environment, cwd=tmp_path):
            assert (await visitor.get("/ui")).json["claims"]["iss"] == provider.issuer


def test_help_lists_every_command():
    listed = run_command("--help").stdout
    for command in ("demo", "init", "serve", "check", "explain", "sessions", "keys"):
        assert f"\n  {command} " in listed


@pytest.mark.parametrize(
    ("path", "command"),
    [("docs/settings.md", "schema --markdown"), ("config/settings.schema.json", "schema")],
)
def test_the_settings_reference_equals_the_code(path, command):
    made = reference_page() if path.endswith(".md") else json.dumps(json_schema(), indent=2) + "\n"
    assert (ROOT / path).read_text() == made, f"run: edo-gateway {command} > {path}"


def test_the_schema_refuses_an_unknown_setting():
    jsonschema.Draft202012Validator.check_schema(json_schema())
    with pytest.raises(jsonschema.ValidationError, match="lisen"):
        jsonschema.validate({"lisen": "127.0.0.1:8080"}, json_schema())


def test_check_finds_what_would_stop_the_start_or_serve_nothing(tmp_path):
    variables = {
        "EDO_ISSUER": "https://idp.example.org",
        "EDO_CLIENT_ID": "app",
        "EDO_AUDIT_LOG": "absent/audit.log",
    }
    result = run_command("check", "--offline", env=variables, cwd=tmp_path)
    assert result.returncode == 1
    assert "warning routes: there are none" in result.stdout
    assert "audit.log cannot be written" in result.stdout
