"""Moving keys between stores. An export holds hashes, never a key.

It also holds the claims of the users behind the keys, or a move would lift every rule on them.

An import checks the whole file before it writes anything. Unless it is told to, it neither
overwrites a key that differs nor brings back one that was deleted.
"""

import asyncio
import json
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, ValidationError

from edo_gateway.config.errors import ConfigError
from edo_gateway.core.identity import Principal
from edo_gateway.core.progress import Progress, unwatched
from edo_gateway.features.apikeys.key import ASIDE, ApiKey, Label, Moment, first_problem
from edo_gateway.features.apikeys.manager import Actor, Manager
from edo_gateway.features.apikeys.repository import LARGEST_PAGE, Stored

Outcome = Literal["imported", "replaced", "unchanged", "differs", "deleted"]

_FORMAT = "edo-gateway-keys"
_VERSION = 1


class Exported(ApiKey):
    last_used_at: Moment | None = None


class _ClaimsInUse(BaseModel):
    """The gateway relies on the form of these. Any others are only for rules."""

    model_config = ConfigDict(strict=True)

    iss: Label
    sub: Label
    permissions: list[str] = []


class Export(NamedTuple):
    keys: list[Exported]
    users: list[Principal]


async def users_behind(manager: Manager, keys: Sequence[ApiKey]) -> list[Principal]:
    names = list(dict.fromkeys(name for key in keys for name in key.users()))
    users = []
    for start in range(0, len(names), LARGEST_PAGE):
        batch = map(manager.sightings.last, names[start : start + LARGEST_PAGE])
        # Where the claims are lost, any excerpt keeps more rules in force than none.
        users += [sighting.stand_in({}) for sighting in await asyncio.gather(*batch)]
    return users


def export_text(keys: Sequence[tuple[ApiKey, int | None]], users: Sequence[Principal] = ()) -> str:
    """One JSON document, so that a file which was cut short does not pass for a whole one."""
    aside = {key.id: fields for key, _ in keys if (fields := key.aside())}
    claims = [dict(user.claims) for user in users if user.knowledge == "seen"]
    members = {"aside": aside, "users": claims}  # earlier gateways pass over these
    more = "".join(f', "{name}": {json.dumps(value)}' for name, value in members.items() if value)
    lines = ",\n".join(
        json.dumps(key.model_dump(exclude_none=True) | ({"last_used_at": used} if used else {}))
        for key, used in keys
    )
    return f'{{"format": "{_FORMAT}", "version": {_VERSION}, "keys": [\n{lines}\n]{more}}}\n'


def read_export(document: Any, source: str) -> Export:
    is_export = isinstance(document, dict) and document.get("format") == _FORMAT
    if not is_export or not isinstance(document.get("keys"), list):
        raise ConfigError(f"{source}: is not the output of `edo-gateway keys export`")
    version, aside = document.get("version"), document.get("aside", {})
    if isinstance(version, int) and version > _VERSION:
        raise ConfigError(f"{source}: is from another version of the gateway; upgrade this one")
    if version != _VERSION:
        raise ConfigError(f'{source}: "version" must be the number {_VERSION}, without quotes')
    if not isinstance(aside, dict) or not all(isinstance(each, dict) for each in aside.values()):
        raise ConfigError(f'{source}: "aside" must hold an object for each id')
    keys: dict[str, Exported] = {}
    for number, fields in enumerate(document["keys"], 1):
        try:
            key = Exported.model_validate(fields)
            if more := aside.get(key.id):
                key = Exported.model_validate(fields | {n: more[n] for n in ASIDE if n in more})
        except ValidationError as invalid:
            raise ConfigError(f"{source}: key {number}: {first_problem(invalid)}") from None
        if keys.setdefault(key.id, key) is not key:
            raise ConfigError(f"{source}: key {number}: the id {key.id} is there twice")
    return Export(list(keys.values()), _read_users(document.get("users", []), source))


def _read_users(listed: Any, source: str) -> list[Principal]:
    if not isinstance(listed, list) or not all(isinstance(each, dict) for each in listed):
        raise ConfigError(f'{source}: "users" must be a list of objects')
    for number, claims in enumerate(listed, 1):
        try:
            _ClaimsInUse.model_validate(claims)
        except ValidationError as invalid:
            raise ConfigError(f"{source}: user {number}: {first_problem(invalid)}") from None
    return [Principal(claims) for claims in listed]


async def import_keys(
    manager: Manager,
    actor: Actor,
    export: Export,
    *,
    replace: bool,
    progress: Progress = unwatched,
) -> dict[str, Outcome]:
    """What became of each key, by id."""
    repository, keys = manager.repository, export.keys

    async def one(exported: Exported, stored: Stored) -> Outcome:
        key = ApiKey.model_validate(
            exported.model_dump(exclude={"last_used_at"}) | exported.aside()
        )
        while (outcome := _outcome(stored, key, replace)) in {"imported", "replaced"}:
            used = exported.last_used_at or 0
            for iss, sub in key.holders.values():
                await repository.note_holder((iss, sub), key.id)
            if await repository.swap(stored, key, last_used=used):
                actor.record("key_imported", key, replaced=outcome == "replaced")
                break
            stored = await repository.read(key.id)
        return outcome

    await _import_users(manager, export.users)  # first, so that no key is ever live without them
    outcomes: dict[str, Outcome] = {}
    # Also the unchanged, which a run that was broken off may have replaced.
    async with repository.changing(key.id for key in keys if replace):
        for start in range(0, len(keys), LARGEST_PAGE):
            progress(start, len(keys))
            batch = keys[start : start + LARGEST_PAGE]
            ids = [key.id for key in batch]
            done = await asyncio.gather(*map(one, batch, await repository.read_many(ids)))
            outcomes.update(zip(ids, done, strict=True))
            names = {name for key in batch for name in key.users()}
            await asyncio.gather(*map(manager.sightings.keep_for_keys, names))
        await repository.make_durable()  # what a run that was broken off has imported
    return outcomes


async def _import_users(manager: Manager, users: Sequence[Principal]) -> None:
    """What this store has seen of a user stands."""
    repository, sightings = manager.repository, manager.sightings
    for start in range(0, len(users), LARGEST_PAGE):
        batch = users[start : start + LARGEST_PAGE]
        known = await asyncio.gather(*(sightings.last((user.iss, user.sub)) for user in batch))
        pairs = zip(batch, known, strict=True)
        new = [(user, last) for user, last in pairs if last.user.knowledge != "seen"]
        behind = await asyncio.gather(*(repository.ids_behind((u.iss, u.sub)) for u, _ in new))
        async with repository.changing(key_id for ids in behind for key_id in ids):
            await asyncio.gather(*(sightings.put(user, only_over=last) for user, last in new))


def _outcome(stored: Stored, key: ApiKey, replace: bool) -> Outcome:
    if not stored.raw:
        return "imported"
    if stored.key == key:
        return "unchanged"
    if replace:
        return "replaced"
    return "differs" if stored.key else "deleted"
