"""The tests' OpenID provider as a process. It signs in whoever `&user=` names, at once."""

import asyncio
import gc
import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import uvloop
from aiohttp import web

from bench.programs import Programs, Server
from tests.support.programs import free_port
from tests.support.scripted_provider import ScriptedProvider

AUDIENCE = "https://api.example.org"
BEARER_USER = "bearer-user"


@dataclass(frozen=True)
class Provider(Server):
    settings: dict[str, str]
    """A table for `[[providers]]`."""
    access_token: str
    """A JWT of `BEARER_USER`, for `AUDIENCE`."""


def claims_of(user: str) -> dict[str, Any]:
    return {
        "sub": user,
        "name": "Alice Example",
        "email": f"{user}@example.org",
        "email_verified": True,
        "groups": ["staff", "engineering"],
    }


def start_provider(programs: Programs) -> Provider:
    port, folder = free_port(), programs.new_folder("provider")
    server = programs.start([sys.executable, "-m", "bench.provider", port], port, folder)
    facts = json.loads((folder / "facts.json").read_text())
    return Provider(port, server.process, server.log, **facts)


async def _serve(port: int) -> None:
    provider = ScriptedProvider(issuer=f"http://127.0.0.1:{port}")

    def choose_user(request: web.Request) -> None:
        provider.user = claims_of(request.query.get("user", "alice"))

    provider.intercept["authorize"] = choose_user
    token = provider.access_token(AUDIENCE, **claims_of(BEARER_USER))
    facts = {"settings": provider.settings(), "access_token": token}
    Path("facts.json").write_text(json.dumps(facts))
    await provider.start(port)
    gc.freeze()
    gc.set_threshold(50_000)  # its pauses would count against whoever is being measured
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(_serve(int(sys.argv[1])))
