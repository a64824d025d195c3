"""An OpenID provider that works properly until a test tells it to show a fault or a habit.

It signs with PyJWT, so the gateway's checks (joserfc) meet another implementation. It approves
every authorization request at once, as `user`. Change its attributes at any time: in the tables of
overrides, `ABSENT` removes a member and a function is called with the member's proper value.

As a process: python -m tests.support.scripted_provider --port 9100
"""

import argparse
import asyncio
import base64
import collections
import functools
import hashlib
import html
import inspect
import json
import re
import secrets
import time
from dataclasses import dataclass
from urllib.parse import parse_qsl, unquote_plus, urlencode, urlsplit

import aiohttp
import jwt
import pytest
from aiohttp import web
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

ABSENT = object()
LOGOUT_EVENT = "http://schemas.openid.net/event/backchannel-logout"
_CURVES = {"ES256": ec.SECP256R1, "ES384": ec.SECP384R1, "ES512": ec.SECP521R1}


def overridden(members, *tables):
    members = dict(members)
    for table in tables:
        for name, value in table.items():
            members[name] = value(members.get(name)) if callable(value) else value
    return {name: value for name, value in members.items() if value is not ABSENT}


def b64(content):
    return base64.urlsafe_b64encode(content).rstrip(b"=").decode()


def half_hash(value, algorithm):
    digest = hashlib.new("sha512" if algorithm == "EdDSA" else f"sha{algorithm[2:]}")
    digest.update(value.encode())
    return b64(digest.digest()[: digest.digest_size // 2])


@functools.cache
def _rsa_key(_serial):
    return rsa.generate_private_key(65537, 2048)


class SigningKey:
    """RSA keys are slow to make, so those with the same `serial` are the same key."""

    def __init__(self, algorithm="ES256", serial=0):
        self.algorithm, self.kid = algorithm, secrets.token_hex(4)
        if algorithm in _CURVES:
            self.private = ec.generate_private_key(_CURVES[algorithm]())
        elif algorithm == "EdDSA":
            self.private = ed25519.Ed25519PrivateKey.generate()
        else:
            self.private = _rsa_key(serial)

    def jwk(self):
        signer = jwt.get_algorithm_by_name(self.algorithm)
        return signer.to_jwk(self.private.public_key(), as_dict=True) | {"kid": self.kid}

    def sign(self, claims, header=None):
        """Whatever the header says, this key signs; except that `none` has no signature."""
        header = overridden({"alg": self.algorithm, "kid": self.kid}, header or {})
        signed = ".".join(b64(json.dumps(part).encode()) for part in (header, claims))
        if header.get("alg") == "none":
            return signed + "."
        signer = jwt.get_algorithm_by_name(self.algorithm)
        return f"{signed}.{b64(signer.sign(signed.encode(), self.private))}"


@dataclass
class Seen:
    endpoint: str
    parameters: dict
    headers: dict


@dataclass
class _Approval:
    asked: dict
    user: dict
    sid: str
    auth_time: int


class OAuthError(Exception):
    def __init__(self, error, status=400):
        self.error, self.status = error, status


class ScriptedProvider:
    ENDPOINTS = {
        "discovery": "/.well-known/openid-configuration",
        "jwks": "/jwks",
        "authorize": "/authorize",
        "par": "/par",
        "token": "/token",
        "userinfo": "/userinfo",
        "end_session": "/end-session",
    }

    def __init__(
        self, clock=time.time, *, name="main", algorithm="ES256", host="127.0.0.1", **set_
    ):
        self.clock, self.name, self.host, self.port = clock, name, host, 0
        self.issuer = None  # the provider's own URL, unless set
        self.client_id, self.client_secret = "gateway", "scripted-client-secret"
        self.client_public_key = None  # for private_key_jwt; a public client has neither
        self.user = {"sub": "alice", "name": "Alice Example", "email": "alice@example.org"}
        self.sid = None  # a new one for each sign-in, unless set
        self.last_sid = None
        self.keys = [SigningKey(algorithm)]  # all are published; the last signs

        self.token_lifetime = 3600
        self.refresh_tokens = True
        self.single_use_refresh = False
        self.signed_userinfo = False
        self.skew = 0  # seconds that its clock is ahead
        self.signing_key = None  # signs in place of the last of `keys`
        self.jwks = lambda keys: {"keys": keys}

        # Tables of overrides.
        self.metadata = {}
        self.authorization_response = {}
        self.jwt_header = {}
        self.id_token_claims = {}  # every ID token; then one of the next three
        self.front_id_token_claims = {}
        self.back_id_token_claims = {}
        self.refresh_id_token_claims = {}
        self.token_reply = {}  # every token reply; then, for a refresh, the next
        self.refresh_reply = {}
        self.userinfo = {}

        self.down = False  # True: every endpoint answers 503
        # By endpoint name: a plain or async function of the request. It returns the response, or
        # None to let the endpoint answer (after a wait, say).
        self.intercept = {}

        self.requests = collections.deque(maxlen=10_000)
        self.issued = collections.deque(maxlen=10_000)  # the token replies
        self._codes, self._pushed, self._access, self._refresh = {}, {}, {}, {}
        self._assertion_ids = set()
        self._runner = None
        self.script(**set_)

    def script(self, **attributes):
        for name, value in attributes.items():
            assert hasattr(self, name), f"the provider has no {name}"
            setattr(self, name, value)

    async def start(self, port=None, ssl_context=None):
        """After `stop`, it starts again on the same port."""
        app = web.Application()
        for endpoint, path in self.ENDPOINTS.items():
            app.router.add_route("*", path, functools.partial(self._handle, endpoint))
        self._runner = web.AppRunner(
            app, access_log=None, shutdown_timeout=0.05, handler_cancellation=True
        )
        await self._runner.setup()
        site = web.TCPSite(self._runner, "127.0.0.1", port or self.port, ssl_context=ssl_context)
        await site.start()
        self.port = self._runner.addresses[0][1]
        self.url = f"{'https' if ssl_context else 'http'}://{self.host}:{self.port}"
        self.issuer = self.issuer or self.url
        return self

    async def stop(self):
        if runner := self._runner:
            self._runner = None
            await runner.cleanup()

    def settings(self, **overrides):
        """A table for `[[providers]]`."""
        table = {"name": self.name, "issuer": self.issuer, "client_id": self.client_id}
        return overridden(table, {"client_secret": self.client_secret or ABSENT}, overrides)

    def seen(self, endpoint):
        return [request for request in self.requests if request.endpoint == endpoint]

    def fail(self, endpoint, status=400, **members):
        """Answers with this status and JSON until `intercept` is cleared."""
        self.intercept[endpoint] = lambda _: web.json_response(members, status=status)

    def rotate_keys(self, keep_old=False):
        new = SigningKey(self.keys[-1].algorithm, serial=len(self.keys))
        self.keys = [*self.keys, new] if keep_old else [new]

    def revoke_refresh_tokens(self):
        self._refresh.clear()

    def sign(self, claims, header=None):
        key = self.signing_key or self.keys[-1]
        return key.sign(claims, self.jwt_header | (header or {}))

    def access_token(self, audience="https://api.example.org", header=None, **overrides):
        """A JWT access token (RFC 9068)."""
        claims = self._claims(self.user["sub"], self.token_lifetime)
        claims |= {"aud": audience, "client_id": self.client_id, "jti": secrets.token_hex(8)}
        return self.sign(overridden(claims, overrides), {"typ": "at+jwt"} | (header or {}))

    def logout_token(self, header=None, **overrides):
        """For all of the user's sessions; give `sid=provider.last_sid` for one."""
        claims = self._claims(self.user["sub"], 120)
        claims |= {"jti": secrets.token_hex(8), "events": {LOGOUT_EVENT: {}}}
        return self.sign(overridden(claims, overrides), {"typ": "logout+jwt"} | (header or {}))

    async def visit(self, authorization_url):
        """Plays the browser: the parameters of the answer, whichever way they were sent."""
        async with (
            aiohttp.ClientSession() as browser,
            browser.get(authorization_url, allow_redirects=False) as response,
        ):
            page = await response.text()
        assert response.status in {200, 302}, page
        if response.status == 200:
            fields = re.findall(r'name="([^"]*)" value="([^"]*)"', page)
            return {name: html.unescape(value) for name, value in fields}
        target = urlsplit(response.headers["Location"])
        return dict(parse_qsl(target.fragment or target.query))

    async def _handle(self, endpoint, request):
        parameters = dict(await request.post() if request.method == "POST" else request.query)
        self.requests.append(Seen(endpoint, parameters, dict(request.headers)))
        if self.down:
            return web.Response(status=503, text="down for maintenance")
        if interceptor := self.intercept.get(endpoint):
            response = interceptor(request)
            response = await response if inspect.isawaitable(response) else response
            if isinstance(response, web.StreamResponse):
                return response
        try:
            return getattr(self, f"_{endpoint}")(request, parameters)
        except OAuthError as refusal:
            return web.json_response({"error": refusal.error}, status=refusal.status)

    def _discovery(self, _request, _parameters):
        document = {
            "issuer": self.issuer,
            "jwks_uri": f"{self.url}/jwks",
            "authorization_endpoint": f"{self.url}/authorize",
            "token_endpoint": f"{self.url}/token",
            "userinfo_endpoint": f"{self.url}/userinfo",
            "pushed_authorization_request_endpoint": f"{self.url}/par",
            "end_session_endpoint": f"{self.url}/end-session",
            "response_types_supported": ["code", "code id_token"],
            "response_modes_supported": ["query", "fragment", "form_post"],
            "subject_types_supported": ["public"],
            "id_token_signing_alg_values_supported": [self.keys[-1].algorithm],
            "code_challenge_methods_supported": ["S256"],
            "authorization_response_iss_parameter_supported": True,
        }
        return web.json_response(overridden(document, self.metadata))

    def _jwks(self, _request, _parameters):
        return web.json_response(self.jwks([key.jwk() for key in self.keys]))

    def _par(self, request, parameters):
        self._authenticate(request, parameters)
        request_uri = f"urn:ietf:params:oauth:request_uri:{secrets.token_urlsafe(16)}"
        self._pushed[request_uri] = parameters
        return web.json_response({"request_uri": request_uri, "expires_in": 60}, status=201)

    def _authorize(self, _request, asked):
        if "request_uri" in asked:
            asked = self._pushed.pop(asked["request_uri"], {})
        elif self.metadata.get("require_pushed_authorization_requests"):
            raise OAuthError("invalid_request")
        if asked.get("client_id") != self.client_id or "redirect_uri" not in asked:
            raise OAuthError("invalid_request")
        self.last_sid = self.sid or secrets.token_hex(8)
        approval = _Approval(asked, dict(self.user), self.last_sid, self._now())
        code = secrets.token_urlsafe(24)
        self._codes[code] = approval
        answer = {"code": code, "state": asked.get("state", ABSENT), "iss": self.issuer}
        hybrid = "id_token" in asked.get("response_type", "").split()
        if hybrid:
            answer["id_token"] = self._id_token(approval, self.front_id_token_claims, c_hash=code)
        mode = asked.get("response_mode", "fragment" if hybrid else "query")
        return _deliver(
            asked["redirect_uri"], mode, overridden(answer, self.authorization_response)
        )

    def _token(self, request, form):
        self._authenticate(request, form)
        refreshing = form.get("grant_type") == "refresh_token"
        approval = self._refreshed(form) if refreshing else self._redeemed(form)
        access_token = secrets.token_urlsafe(24)
        _remember(self._access, access_token, approval)
        overrides = self.back_id_token_claims
        if refreshing:
            overrides = {"nonce": ABSENT} | self.refresh_id_token_claims
        reply = {
            "access_token": access_token,
            "token_type": "Bearer",
            "expires_in": self.token_lifetime,
            "scope": approval.asked.get("scope", "openid"),
            "id_token": self._id_token(approval, overrides, at_hash=access_token),
        }
        if self.refresh_tokens:
            reply["refresh_token"] = secrets.token_urlsafe(24)
            _remember(self._refresh, reply["refresh_token"], approval)
        self.issued.append(
            overridden(reply, self.token_reply, self.refresh_reply if refreshing else {})
        )
        return web.json_response(self.issued[-1])

    def _redeemed(self, form):
        approval = self._codes.pop(form.get("code"), None)
        if approval is None or form.get("redirect_uri") != approval.asked["redirect_uri"]:
            raise OAuthError("invalid_grant")
        proof = b64(hashlib.sha256(form.get("code_verifier", "").encode()).digest())
        if approval.asked.get("code_challenge", proof) != proof:
            raise OAuthError("invalid_grant")
        return approval

    def _refreshed(self, form):
        take = self._refresh.pop if self.single_use_refresh else self._refresh.get
        if (approval := take(form.get("refresh_token"), None)) is None:
            raise OAuthError("invalid_grant")
        if approval.user["sub"] == self.user["sub"]:
            approval.user = dict(self.user)  # a refresh shows what has changed since
        return approval

    def _userinfo(self, request, _parameters):
        token = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if token not in self._access:
            raise OAuthError("invalid_token", 401)
        user = self._access[token].user
        if not self.signed_userinfo:
            return web.json_response(overridden(user, self.userinfo))
        claims = overridden(user | {"iss": self.issuer, "aud": self.client_id}, self.userinfo)
        return web.Response(text=self.sign(claims), content_type="application/jwt")

    def _end_session(self, _request, parameters):
        if target := parameters.get("post_logout_redirect_uri"):
            state = {"state": parameters["state"]} if "state" in parameters else {}
            return _deliver(target, "query", state)
        return web.Response(text="Signed out at the provider.")

    def _authenticate(self, request, form):
        scheme, _, encoded = request.headers.get("Authorization", "").partition(" ")
        if scheme == "Basic":
            client_id, _, secret = base64.b64decode(encoded).decode().partition(":")
            presented = (unquote_plus(client_id), unquote_plus(secret))
        else:
            presented = (form.get("client_id"), form.get("client_secret"))
        if self.client_public_key is not None:
            self._check_assertion(form.get("client_assertion", ""), self.url + request.path)
        elif presented != (self.client_id, self.client_secret):
            raise OAuthError("invalid_client", 401)

    def _check_assertion(self, assertion, endpoint):
        try:
            claims = jwt.decode(
                assertion,
                self.client_public_key,
                ["RS256", "PS256", "EdDSA", *_CURVES],
                audience=[self.issuer, endpoint],
                issuer=self.client_id,
                subject=self.client_id,
                options={"require": ["exp", "jti"], "verify_exp": False, "verify_iat": False},
            )
        except jwt.PyJWTError:
            raise OAuthError("invalid_client", 401) from None
        if claims["exp"] < self.clock() or claims["jti"] in self._assertion_ids:
            raise OAuthError("invalid_client", 401)
        self._assertion_ids.add(claims["jti"])

    def _now(self):
        return int(self.clock() + self.skew)

    def _claims(self, sub, lifetime):
        now = self._now()
        times = {"iat": now, "exp": now + lifetime}
        return {"iss": self.issuer, "sub": sub, "aud": self.client_id} | times

    def _id_token(self, approval, overrides, **hashed):
        claims = approval.user | self._claims(approval.user["sub"], 600)
        claims |= {"sid": approval.sid, "nonce": approval.asked.get("nonce", ABSENT)}
        if "max_age" in approval.asked:
            claims["auth_time"] = approval.auth_time
        if "acr_values" in approval.asked:
            claims["acr"] = approval.asked["acr_values"].split()[0]
        algorithm = (self.signing_key or self.keys[-1]).algorithm
        claims |= {name: half_hash(value, algorithm) for name, value in hashed.items()}
        return self.sign(overridden(claims, self.id_token_claims, overrides))


def _remember(table, token, approval):
    """Bounded, for a benchmark's millions of sign-ins."""
    table[token] = approval
    if len(table) > 200_000:
        for old in list(table)[:100_000]:
            del table[old]


def _deliver(redirect_uri, mode, answer):
    if mode == "form_post":
        fields = "".join(
            f'<input type="hidden" name="{name}" value="{html.escape(value)}">'
            for name, value in answer.items()
        )
        form = f'<form method="post" action="{html.escape(redirect_uri)}">{fields}</form>'
        page = f"<!doctype html>{form}<script>document.forms[0].submit()</script>"
        return web.Response(text=page, content_type="text/html")
    separator = "#" if mode == "fragment" else "&" if "?" in redirect_uri else "?"
    location = redirect_uri + separator + urlencode(answer) if answer else redirect_uri
    return web.Response(status=302, headers={"Location": location})


@pytest.fixture
async def make_provider(clock):
    """Starts a further provider: `await make_provider(name="second", algorithm="RS256")`."""
    started = []

    async def make(**options):
        started.append(ScriptedProvider(clock, **options))
        return await started[-1].start()

    yield make
    for one in started:
        await one.stop()


@pytest.fixture
async def provider(make_provider):
    return await make_provider()


async def _serve():
    parser = argparse.ArgumentParser(description="A provider that approves everyone, on loopback.")
    parser.add_argument("--port", type=int, default=0)
    parser.add_argument("--algorithm", default="ES256")
    parser.add_argument("--set", type=json.loads, default={}, help="attributes, as a JSON object")
    arguments = parser.parse_args()
    served = ScriptedProvider(algorithm=arguments.algorithm, **arguments.set)
    await served.start(arguments.port)
    print(json.dumps(served.settings()), flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(_serve())
