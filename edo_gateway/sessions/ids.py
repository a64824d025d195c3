"""The two kinds of value that the session cookie holds.

A guest's id names a browser that has not signed in. It proves by its own MAC that the gateway
issued it, so it needs no record, and it never gains an identity.

A session's id is a handle and a secret. The handle finds the record, is no secret, and stays for as
long as the session does. Each sign-in gives a new secret; the record lists the hashes of its ids.
"""

import hmac
import re

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC

from edo_gateway.core.keys import Keyring, digest, random_id

_HANDLE = 24
_MAC = 20
_SESSION_ID = re.compile(r"[0-9a-f]{24}[A-Za-z0-9_-]{32}")
_GUEST_ID = re.compile(r"[A-Za-z0-9_-]{32}[0-9a-f]{20}")
_NAME = re.compile(r"[0-9a-f]{32}")


def short_digest(*parts: str) -> str:
    """128 bits: as hard to invert as an id is to guess, and half the size in the store."""
    return digest(*parts)[:32]


def first_id(binding: str, user: str) -> str:
    """For the session that this user begins in the browser of that guest or earlier session."""
    return digest("handle", binding, user)[:_HANDLE] + random_id()


def next_id(session_id: str) -> str:
    return session_id[:_HANDLE] + random_id()


def is_session_id(value: str) -> bool:
    return _SESSION_ID.fullmatch(value) is not None


def session_name(session_id: str) -> str:
    """What a session goes by in the store, in lists and in logs. It opens nothing."""
    return short_digest("session", session_id[:_HANDLE])


def is_session_name(value: str) -> bool:
    return _NAME.fullmatch(value) is not None


class GuestIds:
    def __init__(self, keyring: Keyring) -> None:
        self._keys = [HMAC(key, SHA256()) for key in keyring.derive("guest id")]

    def new(self) -> str:
        body = random_id()
        return body + _mac(self._keys[0], body)

    def is_issued(self, value: str) -> bool:
        return _GUEST_ID.fullmatch(value) is not None and any(
            hmac.compare_digest(_mac(key, value[:-_MAC]), value[-_MAC:]) for key in self._keys
        )


def _mac(key: HMAC, body: str) -> str:
    mac = key.copy()
    mac.update(body.encode())
    return mac.finalize().hex()[:_MAC]
