"""The cases of the AuthZEN API: evaluations and searches."""

import http.client
import json
import time
from contextlib import closing
from dataclasses import replace
from statistics import median
from typing import Any

from bench.gateway import Gateway
from bench.programs import RunFailed
from bench.speed.figures import Figure, Target, caveat_for, compared
from bench.speed.profiles import PROFILE_SECONDS
from bench.speed.stage import PAGE, Stage
from bench.speed.wrk import Exchange
from tests.support.gateway import write_config

_TOKEN = "a-token-that-is-only-for-the-benchmark"
_JSON = {"Content-Type": "application/json"}
_ENTITIES = 100_000
_PAGE_SIZE = 100
_RULES = [
    {
        "id": "owners-edit",
        "effect": "permit",
        "subject": "user",
        "actions": ["edit"],
        "resource": "record",
        "when": "resource.properties.owner == subject.id",
    },
    {
        "id": "locked-records-stay",
        "effect": "forbid",
        "actions": ["edit"],
        "resource": "record",
        "when": "resource.properties.locked",
    },
]


def evaluations(stage: Stage) -> list[Figure]:
    question = _question("owner-0", {"type": "record", "id": "record-000000"})
    exchange = Exchange("/access/v1/evaluation", _JSON, json.dumps(question).encode())
    exchange = replace(exchange, reaches_app=False, reply_header="", reply_bytes=None)
    exchange = replace(exchange, reply_text='"decision":true')
    token = [f"Authorization: Bearer {_TOKEN}"]
    few, many = stage.compare(
        stage.load("two rules", _decision_point(stage, _RULES, 10), token, exchange),
        stage.load("1,002 rules", _decision_point(stage, _with_others(), 10), token, exchange),
    )
    rate, caveat = median(few.rates), caveat_for([few])
    return [
        Figure("AuthZEN evaluations", rate, "/s", Target("≥", 5000), caveat=caveat),
        compared("AuthZEN evaluations, 1,000 other rules", many, few, Target("≥", 0.8)),
    ]


def search(stage: Stage) -> list[Figure]:
    gateway = _decision_point(stage, _RULES, _ENTITIES)
    first_pages = [_search(gateway, "owner-3", _PAGE_SIZE) for _ in range(5 * stage.plan.rounds)]
    proxied = stage.signed_in("during a search", gateway, replace(PAGE, connections=1))
    proxied.warm_up()

    def fruitless() -> float:
        return _search(gateway, "nobody", 0)

    def keep_searching() -> None:
        end = time.monotonic() + PROFILE_SECONDS
        while time.monotonic() < end:
            fruitless()

    [during] = stage.rounds({proxied.name: lambda: proxied.run_during(fruitless)})
    stage.profile("no match", gateway, keep_searching)
    first_page, longest = median(first_pages) * 1000, max(during.each(lambda s: s.longest)) * 1000
    held = "Longest proxied request during a search with no match"
    return [
        Figure("Search of 100,000 entities: first page of 100", first_page, "ms", Target("<", 50)),
        Figure(held, longest, "ms", Target("≤", 20), caveat=caveat_for([during])),
    ]


def _with_others() -> list[dict[str, Any]]:
    """Half of the other rules are for other types, and half for other actions."""
    others = [
        {"resource": f"type-{n}"} if n % 2 else {"actions": [f"act-{n}"]} for n in range(1000)
    ]
    return [_RULES[0] | {"id": f"other-{n}"} | other for n, other in enumerate(others)] + _RULES


def _decision_point(stage: Stage, rules: list[dict[str, Any]], records: int) -> Gateway:
    """Each of ten owners has every tenth record."""
    folder = stage.programs.new_folder("policy")
    owned = [{"owner": f"owner-{n % 10}", "locked": False} for n in range(records)]
    entities = [
        {"type": "record", "id": f"record-{n:06}", "properties": properties}
        for n, properties in enumerate(owned)
    ]
    (folder / "entities.json").write_text(json.dumps(entities))
    write_config(folder / "rules.toml", {"rules": rules})
    policy = {"rules": str(folder / "rules.toml"), "entities": str(folder / "entities.json")}
    return stage.gateway(policy=policy, pdp={"tokens": [_TOKEN]})


def _question(user: str, resource: dict[str, str]) -> dict[str, Any]:
    return {
        "subject": {"type": "user", "id": user},
        "action": {"name": "edit"},
        "resource": resource,
    }


def _search(gateway: Gateway, user: str, expected: int) -> float:
    """The seconds that a first page took."""
    body = json.dumps(_question(user, {"type": "record"}) | {"page": {"limit": _PAGE_SIZE}})
    headers = _JSON | {"Authorization": f"Bearer {_TOKEN}"}
    with closing(http.client.HTTPConnection("127.0.0.1", gateway.port, timeout=120)) as connection:
        began = time.perf_counter()
        connection.request("POST", "/access/v1/search/resource", body, headers)
        reply = connection.getresponse()
        answer, took = reply.read(), time.perf_counter() - began
    if reply.status != 200 or len(json.loads(answer)["results"]) != expected:
        raise RunFailed(
            f"A search was to find {expected}, and got {reply.status}: {answer[:300]!r}"
        )
    return took
