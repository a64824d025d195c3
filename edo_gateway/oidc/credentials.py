"""How the gateway proves itself to a provider (OIDC Core, 9)."""

from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, quote_plus

from authlib.oauth2.rfc7523 import private_key_jwt_sign
from joserfc import jwk

from edo_gateway.config.errors import ConfigError
from edo_gateway.config.files import read_json, read_text
from edo_gateway.oidc.client_settings import ClientAuthentication, ClientSettings
from edo_gateway.oidc.key_set import algorithms_for, import_quietly
from edo_gateway.oidc.metadata import Metadata

_ASSERTION_TYPE = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
_ASSERTION_LIFETIME = 120
_SECRET_PARAMETERS = ("code", "code_verifier", "refresh_token", "token", "client_assertion")


@dataclass(frozen=True, repr=False)
class AuthenticatedRequest:
    form: dict[str, str]
    headers: dict[str, str]
    own_secrets: Sequence[str]
    mend: str
    """What an operator should look at if the provider refuses these credentials."""

    @property
    def secrets(self) -> list[str]:
        """What the provider's error text must not carry into a log or a page."""
        plain = [*self.own_secrets, *(self.form[n] for n in _SECRET_PARAMETERS if n in self.form)]
        as_sent = [encode(secret, safe="") for secret in plain for encode in (quote, quote_plus)]
        return plain + as_sent


class ClientCredentials:
    def __init__(self, settings: ClientSettings, client_id: str) -> None:
        self._settings = settings
        self._client_id = client_id
        self._secret = settings.client_secret.get_secret_value() if settings.client_secret else ""
        # RFC 6749, 2.3.1. A space as %20 reads the same to form decoders and URL decoders.
        halves = [quote(half, safe="") for half in (client_id, self._secret)]
        self._basic = b64encode(":".join(halves).encode()).decode()
        self._has_punctuation = halves != [client_id, self._secret]
        self._key = None
        if settings.private_key_file:
            self._key = _read_private_key(settings.private_key_file)
            self._header = {"alg": algorithms_for(dict(self._key.as_dict()))[0]}
            if kid := settings.private_key_id or self._key.kid:
                self._header["kid"] = kid

    def method(self, metadata: Metadata) -> ClientAuthentication:
        if self._settings.token_endpoint_auth_method:
            return self._settings.token_endpoint_auth_method
        if not self._secret:
            return "none" if self._key is None else "private_key_jwt"
        offered = metadata.listed("token_endpoint_auth_methods_supported")
        only_post = "client_secret_post" in offered and "client_secret_basic" not in offered
        return "client_secret_post" if only_post else "client_secret_basic"

    def authenticate(
        self, form: dict[str, str], endpoint: str, metadata: Metadata, now: float
    ) -> AuthenticatedRequest:
        client_id, method = self._client_id, self.method(metadata)
        form, headers = dict(form), {}
        if method == "client_secret_basic":
            headers["Authorization"] = f"Basic {self._basic}"
        else:
            form["client_id"] = client_id
        if method == "client_secret_post":
            form["client_secret"] = self._secret
        if method == "private_key_jwt":
            form["client_assertion_type"] = _ASSERTION_TYPE
            form["client_assertion"] = self._assertion(endpoint, now)
        return AuthenticatedRequest(form, headers, (self._secret, self._basic), self._mend(method))

    def _mend(self, method: ClientAuthentication) -> str:
        if method == "none":
            return "Check client_id; a confidential client needs client_secret too."
        if method == "private_key_jwt":
            return "Check client_id, private_key_file, private_key_id, client_assertion_audience."
        if method == "client_secret_basic" and self._has_punctuation:
            return (
                "If client_id and client_secret are right, set token_endpoint_auth_method = "
                '"client_secret_post": many providers do not decode their punctuation in Basic.'
            )
        return "Check client_id, client_secret and token_endpoint_auth_method."

    def _assertion(self, endpoint: str, now: float) -> str:
        # Naming the very URL that receives it keeps one provider from replaying it at another.
        for_issuer = self._settings.client_assertion_audience == "issuer"
        assertion: str = private_key_jwt_sign(
            self._key,
            self._client_id,
            self._settings.issuer if for_issuer else endpoint,
            alg=self._header["alg"],
            header=dict(self._header),
            issued_at=int(now),
            expires_in=_ASSERTION_LIFETIME,
        )
        return assertion


def _read_private_key(path: Path) -> jwk.Key:
    text = read_text(path).strip()
    if text.startswith("{"):
        keys = [import_quietly(read_json(path))]
    else:
        keys = [import_quietly(text, key_type) for key_type in ("RSA", "EC", "OKP")]
    for key in keys:
        if key is not None and key.is_private and algorithms_for(dict(key.as_dict())):
            return key
    raise ConfigError(
        f"{path}: private_key_file needs an unencrypted private key as PEM or a JWK: "
        "RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519"
    )
