"""Sealed records in string keys.

A stored value is "edo", the format version (1 byte), a revision (8 random bytes), and the sealed
content, which is bound to its key. The content's first byte says how the rest is encoded. Every
write makes a new revision; sealing again under another secret keeps it, so that no update fails
for that. A value that does not open (altered, moved, or under a dropped secret) counts as absent.
"""

import json
import math
import secrets
import zlib
from collections.abc import Mapping
from typing import Any, NewType

import orjson

from edo_gateway.core.keys import Keyring
from edo_gateway.core.refusal import Refusal
from edo_gateway.store.client import Client, Script

Revision = NewType("Revision", bytes)

MAGIC = b"edo"
_VERSION = 1
_FORMAT = MAGIC + bytes([_VERSION])
_HEAD = len(_FORMAT) + 8
_JSON = b"j"
_WIDE_JSON = b"w"  # beyond orjson: integers over 64 bits, lone surrogates, deep nesting
_PACKED = b"z"
_WORTH_PACKING = range(1024, 64 * 1024)
_RAW_DEFLATE = -9

_REPLACE = """
if redis.call('GETRANGE', KEYS[1], 0, #ARGV[1] - 1) ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], unpack(ARGV, 2))
return 1
"""


class Records:
    def __init__(self, client: Client, keyring: Keyring) -> None:
        self._call = client.call
        self._replace = Script(client, _REPLACE)
        self.use_keyring(keyring)

    def use_keyring(self, keyring: Keyring) -> None:
        self._sealer = keyring.sealer("records")

    async def get(self, key: str) -> dict[str, Any] | None:
        return self.open(key, await self._call("GET", key))

    async def put(
        self,
        key: str,
        record: Mapping[str, Any],
        ttl_seconds: float,
        *,
        only_new: bool = False,
        durable: bool = False,
    ) -> bool:
        """False only when `only_new` is asked and the key exists."""
        command = ("SET", key, self.seal(key, record), "PX", _milliseconds(ttl_seconds))
        return await self._call(*command, *["NX"] * only_new, durable=durable) is not None

    async def take(self, key: str, *, durable: bool = False) -> dict[str, Any] | None:
        """Reads and deletes in one step: of several callers, one gets the record."""
        return self.open(key, await self._call("GETDEL", key, durable=durable))

    async def delete(self, key: str, *, durable: bool = True) -> bool:
        """Whether there was a record. It returns once the replicas have the deletion."""
        return bool(await self._call("DEL", key, durable=durable))

    async def get_for_update(self, key: str) -> tuple[dict[str, Any], Revision] | None:
        sealed = await self._call("GET", key)
        record = self.open(key, sealed)
        return None if record is None else (record, Revision(sealed[:_HEAD]))

    async def replace(
        self,
        key: str,
        record: Mapping[str, Any],
        revision: Revision,
        ttl: float | None = None,
        *,
        durable: bool = False,
    ) -> bool:
        """False if the record changed or went since it was read. No `ttl` keeps the expiry."""
        expiry = ("KEEPTTL",) if ttl is None else ("PX", _milliseconds(ttl))
        arguments = (revision, self.seal(key, record), *expiry)
        return bool(await self._replace([key], arguments, durable=durable))

    def seal(self, key: str, record: Mapping[str, Any]) -> bytes:
        """For scripts. Keep the value at `key`, as a string or in a hash, or `reseal` misses it."""
        try:
            content = _JSON + orjson.dumps(record)
        except orjson.JSONEncodeError:
            content = _WIDE_JSON + json.dumps(dict(record)).encode()
        return self._seal(key, _packed(content) if len(content) in _WORTH_PACKING else content)

    def open(self, key: str, sealed: bytes | None) -> dict[str, Any] | None:
        content = self._open(key, sealed)
        if content.startswith(_PACKED):
            content = zlib.decompress(content[1:], _RAW_DEFLATE)
        record: dict[str, Any] | None = None
        if content.startswith(_JSON):
            record = orjson.loads(content[1:])
        elif content.startswith(_WIDE_JSON):
            record = json.loads(content[1:])
        return record

    def resealed(self, key: str, sealed: bytes) -> bytes | None:
        """The value under the current secret (itself, if it is), or None if it does not open."""
        if not sealed.startswith(_FORMAT):
            return None
        head, body = sealed[:_HEAD], sealed[_HEAD:]
        if self._sealer.is_current(body):
            return sealed
        content = self._sealer.open(body, key)
        return None if content is None else head + self._sealer.seal(content, key)

    def _seal(self, key: str, content: bytes) -> bytes:
        return _FORMAT + secrets.token_bytes(8) + self._sealer.seal(content, key)

    def _open(self, key: str, sealed: bytes | None) -> bytes:
        if sealed is None or len(sealed) < _HEAD or not sealed.startswith(MAGIC):
            return b""
        if sealed[len(MAGIC)] > _VERSION:
            message = "A newer version of the gateway wrote this record. Upgrade this one."
            raise Refusal(503, "record_too_new", message)
        return self._sealer.open(sealed[_HEAD:], key) or b""


def _packed(content: bytes) -> bytes:
    """Tokens are base64, so this saves a quarter.

    It codes single bytes only. Coding repeats would let a value's length tell whether text that a
    caller chose occurs in a secret beside it.
    """
    packer = zlib.compressobj(wbits=_RAW_DEFLATE, memLevel=6, strategy=zlib.Z_HUFFMAN_ONLY)
    return _PACKED + packer.compress(content) + packer.flush()


def _milliseconds(seconds: float) -> int:
    return max(math.ceil(seconds * 1000), 1)
