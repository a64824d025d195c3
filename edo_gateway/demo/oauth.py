"""The demo provider's protocol: Authlib's code and refresh grants, over maps in memory."""

import hmac
import time
from dataclasses import dataclass, field
from typing import Any

from aiohttp import web
from authlib.oauth2.rfc6749 import AuthorizationServer, OAuth2Request, grants
from authlib.oauth2.rfc6749.requests import BasicOAuth2Payload
from authlib.oauth2.rfc6750 import BearerTokenGenerator
from authlib.oauth2.rfc7636 import CodeChallenge
from authlib.oidc.core.grants import OpenIDCode, OpenIDToken
from joserfc.jwk import ECKey

from edo_gateway.core.bounded import BoundedMap
from edo_gateway.core.keys import random_id
from edo_gateway.demo.users import User

ALGORITHM = "ES256"
SCOPES = ["openid", "profile", "email"]
MOST_RECORDS = 10_000
_CODE_LIFETIME = 60
_TOKEN_LIFETIME = 300


@dataclass
class Login:
    """A browser's session at the provider. Its codes and tokens end with it."""

    user: User
    sid: str = field(default_factory=random_id)
    auth_time: int = field(default_factory=lambda: int(time.time()))
    has_ended: bool = False


@dataclass(frozen=True)
class Client:
    """The provider's one client. Authlib calls the methods."""

    client_id: str
    secret: str = field(repr=False)
    redirect_uri: str

    def get_client_id(self) -> str:
        return self.client_id

    def get_default_redirect_uri(self) -> str:
        return self.redirect_uri

    def get_allowed_scope(self, scope: str | None) -> str | None:
        return scope

    def check_redirect_uri(self, uri: str) -> bool:
        return uri == self.redirect_uri

    def check_client_secret(self, secret: str) -> bool:
        return hmac.compare_digest(secret.encode(), self.secret.encode())

    def check_endpoint_auth_method(self, method: str, _endpoint: str) -> bool:
        return method == "client_secret_basic"

    def check_response_type(self, response_type: str) -> bool:
        return response_type == "code"

    def check_grant_type(self, _grant_type: str) -> bool:
        return True


@dataclass(frozen=True, repr=False)
class Issued:
    """A code or a token. Authlib calls the methods."""

    login: Login
    scope: str
    expires_at: float
    asked: dict[str, str] = field(default_factory=dict)

    @property
    def code_challenge(self) -> str | None:
        return self.asked.get("code_challenge")

    @property
    def code_challenge_method(self) -> str | None:
        return self.asked.get("code_challenge_method")

    def get_redirect_uri(self) -> str | None:
        return self.asked.get("redirect_uri")

    def get_scope(self) -> str:
        return self.scope

    def check_client(self, _client: Client) -> bool:
        return True


def alive(issued: Issued | None) -> Issued | None:
    usable = issued and not issued.login.has_ended and time.time() < issued.expires_at
    return issued if usable else None


class Request(OAuth2Request):  # type: ignore[misc]
    def __init__(self, request: web.Request, issuer: str, parameters: dict[str, str]) -> None:
        super().__init__(request.method, issuer + request.path, headers=request.headers)
        self.payload = BasicOAuth2Payload(parameters)

    @property
    def form(self) -> Any:
        return self.payload.data


class _CodeGrant(grants.AuthorizationCodeGrant):  # type: ignore[misc]
    def save_authorization_code(self, code: str, request: Request) -> None:
        expires_at = time.time() + _CODE_LIFETIME
        self.server.codes[code] = Issued(request.user, request.scope, expires_at, request.form)

    def query_authorization_code(self, code: str, _client: Client) -> Issued | None:
        return alive(self.server.codes.pop(code, None))

    def delete_authorization_code(self, _code: Issued) -> None:
        """Looking it up has already spent it."""

    def authenticate_user(self, code: Issued) -> Login:
        return code.login


class _RefreshGrant(grants.RefreshTokenGrant):  # type: ignore[misc]
    INCLUDE_NEW_REFRESH_TOKEN = True

    def authenticate_refresh_token(self, token: str) -> Issued | None:
        return alive(self.server.refresh_tokens.get(token))

    def authenticate_user(self, token: Issued) -> Login:
        return token.login

    def revoke_old_credential(self, _token: Issued) -> None:
        self.server.refresh_tokens.pop(self.request.form["refresh_token"], None)


class _IdTokens(OpenIDToken):  # type: ignore[misc]
    def __init__(self, issuer: str, key: ECKey) -> None:
        super().__init__()
        self._issuer, self._key = issuer, key

    def resolve_client_private_key(self, _client: Client) -> ECKey:
        return self._key

    def get_client_algorithm(self, _client: Client) -> str:
        return ALGORITHM

    def get_encode_header(self, _client: Client) -> dict[str, object]:
        return {"alg": ALGORITHM, "kid": self._key.kid}

    def get_client_claims(self, _client: Client) -> dict[str, str]:
        return {"iss": self._issuer}

    def get_authorization_code_claims(self, code: Issued) -> dict[str, str]:
        return {"nonce": code.asked["nonce"]}

    def generate_user_info(self, login: Login, _scope: str) -> dict[str, object]:
        return {"sub": login.user.sub, "sid": login.sid, "auth_time": login.auth_time}


class _FirstIdTokens(_IdTokens, OpenIDCode):  # type: ignore[misc]
    def __init__(self, issuer: str, key: ECKey) -> None:
        super().__init__(issuer, key)
        self.require_nonce = True

    def exists_nonce(self, _nonce: str, _request: Request) -> bool:
        return False  # spotting a replayed nonce is the client's job (OIDC Core, 3.1.3.7)


class Server(AuthorizationServer):  # type: ignore[misc]
    def __init__(self, issuer: str, client: Client) -> None:
        super().__init__(SCOPES)
        self.client = client
        self.key = ECKey.generate_key("P-256", {"use": "sig", "alg": ALGORITHM}, auto_kid=True)
        self.codes: BoundedMap[str, Issued] = BoundedMap(MOST_RECORDS)
        self.access_tokens: BoundedMap[str, Issued] = BoundedMap(MOST_RECORDS)
        self.refresh_tokens: BoundedMap[str, Issued] = BoundedMap(MOST_RECORDS)
        self.register_token_generator(
            "default", BearerTokenGenerator(_new_token, _new_token, _TOKEN_LIFETIME)
        )
        self.register_grant(_CodeGrant, [_FirstIdTokens(issuer, self.key), CodeChallenge()])
        self.register_grant(_RefreshGrant, [_IdTokens(issuer, self.key)])

    def query_client(self, client_id: str) -> Client | None:
        return self.client if client_id == self.client.client_id else None

    def save_token(self, token: dict[str, Any], request: Request) -> None:
        login, scope = request.user, token["scope"]
        expires_at = time.time() + _TOKEN_LIFETIME
        self.access_tokens[token["access_token"]] = Issued(login, scope, expires_at)
        self.refresh_tokens[token["refresh_token"]] = Issued(login, scope, float("inf"))

    def create_oauth2_request(self, request: Request) -> Request:
        return request

    def handle_response(self, status: int, body: Any, headers: Any) -> web.Response:
        response = web.json_response(body, status=status) if body else web.Response(status=status)
        response.headers.update(headers)
        return response

    def send_signal(self, _name: str, *_args: Any, **_kwargs: Any) -> None:
        """Nothing listens."""


def _new_token(**_details: Any) -> str:
    return random_id()
