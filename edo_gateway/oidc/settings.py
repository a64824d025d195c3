"""The settings of an issuer of JWTs, and of a provider that also signs users in."""

import re
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, field_validator, model_validator

from edo_gateway.config.common import CommonSettings
from edo_gateway.config.mapping import ClaimMapping
from edo_gateway.config.section import (
    ConfigPath,
    Duration,
    HttpUrl,
    Origin,
    Section,
    is_safe_transport,
)
from edo_gateway.core.hosts import origin_of

Algorithm = Literal[
    "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512",
    "EdDSA", "Ed25519",
]  # fmt: skip
ClientAuthentication = Literal[
    "client_secret_basic", "client_secret_post", "private_key_jwt", "none"
]
ResponseMode = Literal["query", "fragment", "form_post"]

TENANT_PLACEHOLDER = "{tenantid}"
WELL_KNOWN_PATH = "/.well-known/openid-configuration"

_PROTOCOL_PARAMETERS = frozenset(
    {
        "client_id", "redirect_uri", "response_type", "response_mode", "scope", "state", "nonce",
        "code_challenge", "code_challenge_method", "request", "request_uri",
        "client_secret", "client_assertion", "client_assertion_type",
    }
)  # fmt: skip


def _name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", name):
        raise ValueError('use up to 64 letters, digits, ".", "_" and "-", such as "main"')
    return name


def _issuer(issuer: str) -> str:
    if issuer.endswith(WELL_KNOWN_PATH):
        raise ValueError(f"leave out {WELL_KNOWN_PATH}: the gateway adds it")
    if urlsplit(issuer).query:
        raise ValueError("an issuer has no query; if its metadata needs one, set discovery_url")
    return issuer


def _scopes(scopes: list[str]) -> list[str]:
    if not all(re.fullmatch(r"[!#-\[\]-~]+", scope) for scope in scopes):  # RFC 6749, 3.3
        raise ValueError('write each scope as its own string, such as ["openid", "email"]')
    if "openid" not in scopes:
        raise ValueError('add "openid", without which a provider sends no ID token')
    return list(dict.fromkeys(scopes))


def _extra_parameters(parameters: dict[str, str]) -> dict[str, str]:
    if taken := sorted(_PROTOCOL_PARAMETERS & parameters.keys()):
        raise ValueError(f"remove {', '.join(taken)}: the gateway sets that itself")
    return parameters


Scopes = Annotated[list[str], AfterValidator(_scopes)]
ExtraParameters = Annotated[dict[str, str], AfterValidator(_extra_parameters)]
Text = Annotated[str, Field(min_length=1)]


class IssuerSettings(ClaimMapping):
    """What it takes to find an issuer's keys and to check its signatures."""

    issuer: Annotated[HttpUrl, AfterValidator(_issuer)]
    """The `iss` of its tokens, to the letter: a trailing slash counts. With `tenants`, it holds
    `{tenantid}`."""

    discovery: bool = True
    """Reads the endpoints from the issuer's metadata. An endpoint that is set here wins."""

    discovery_url: HttpUrl | None = None
    """Where the metadata is, if not at `/.well-known/openid-configuration` under the issuer."""

    jwks_uri: HttpUrl | None = None
    """Where the issuer's public keys are."""

    internal_url: Origin | None = None
    """Where the gateway reaches the issuer, if browsers use another address. It replaces the
    issuer's scheme and host in every call that the gateway makes."""

    algorithms: Annotated[list[Algorithm], Field(min_length=1)] | None = None
    """The signature algorithms that are accepted. By default, every public-key algorithm that
    fits one of the issuer's keys; never `none` or an HMAC."""

    tenants: list[Text] = []
    """The Entra ID tenants that are let in. A token's `tid` must be one of them, and fills
    `{tenantid}` in the issuer."""

    allow_http: bool = False
    """Allows plain http beyond loopback. Anyone on that network can then sign in as anyone."""

    ca_file: ConfigPath | None = None
    """PEM certificates to trust for this issuer, in place of the system's."""

    proxy_url: Origin | None = None
    """An HTTP proxy through which the gateway calls this issuer."""

    timeout: Duration = 10
    """The longest that one call to the issuer may take."""

    def _urls(self) -> dict[str, str | None]:
        names = ("issuer", "discovery_url", "jwks_uri", "internal_url")
        return {name: getattr(self, name) for name in names}

    @model_validator(mode="after")
    def _transport_is_safe(self) -> Self:
        for name, url in self._urls().items():
            if url and not self.allow_http and not is_safe_transport(url):
                raise ValueError(
                    f"{name} is plain http beyond loopback: use https, or set allow_http = true"
                )
        return self

    @model_validator(mode="after")
    def _keys_can_be_found(self) -> Self:
        if not self.discovery and self.jwks_uri is None:
            raise ValueError("discovery = false needs jwks_uri")
        if not self.discovery and self.discovery_url:
            raise ValueError("discovery = false leaves discovery_url unused: remove one of them")
        return self

    @model_validator(mode="after")
    def _tenants_fill_the_issuer(self) -> Self:
        if (TENANT_PLACEHOLDER in self.issuer) != bool(self.tenants):
            raise ValueError(
                f"tenants and an issuer with {TENANT_PLACEHOLDER} go together: set both or neither"
            )
        return self

    @property
    def issuers(self) -> list[str]:
        """Every `iss` that this issuer's tokens may carry: one, or one for each tenant."""
        filled = [self.issuer.replace(TENANT_PLACEHOLDER, tenant) for tenant in self.tenants]
        return filled or [self.issuer]

    def server_address(self, url: str) -> str:
        """The URL as the gateway calls it."""
        if self.internal_url is None or origin_of(url) != origin_of(self.issuer):
            return url
        parts, internal = urlsplit(url), urlsplit(self.internal_url)
        return parts._replace(scheme=internal.scheme, netloc=internal.netloc).geturl()


class ProviderSettings(IssuerSettings):
    name: Annotated[str, AfterValidator(_name)] = "main"
    """Names the provider in routes, logs and sessions. Changing it ends its sessions."""

    label: Text | None = None
    """What users see on the page where they choose a provider. By default, the name."""

    client_id: Text
    """The gateway's id at the provider."""

    client_secret: SecretStr | None = None
    """The gateway's secret at the provider."""

    private_key_file: ConfigPath | None = None
    """A private key, as PEM or a JWK, that signs client assertions in place of a secret."""

    private_key_id: Text | None = None
    """The `kid` under which the provider knows that key. By default the JWK's own, else none."""

    client_assertion_audience: Literal["endpoint", "issuer"] = "endpoint"
    """The `aud` of a client assertion: the URL that it is sent to, or the issuer."""

    token_endpoint_auth_method: ClientAuthentication | None = None
    """How the gateway proves itself. By default `private_key_jwt` with a key, `none` with no
    secret, and else `client_secret_basic`, unless the provider takes only `client_secret_post`."""

    response_type: Literal["code", "code id_token"] = "code"
    """The authorization code flow, or the hybrid flow."""

    response_mode: ResponseMode | None = None
    """How the provider is asked to send its answer. By default it is not asked, and any of the
    three is taken."""

    scopes: Scopes = ["openid", "profile", "email"]
    """What to ask for. Many providers give a refresh token only for `offline_access`."""

    authorization_parameters: ExtraParameters = {}
    """Further parameters of the authorization request, such as `prompt` or `audience`."""

    pushed_authorization: bool = False
    """Pushes each authorization request (RFC 9126), even if the provider does not require it."""

    userinfo: bool = True
    """Adds the claims of the userinfo endpoint, where there is one."""

    claims: list[str] | None = None
    """Keeps only these of the provider's claims, besides `iss` and `sub`. `permissions_claim` and
    `org_claim` are read first, and need not be listed."""

    authorization_endpoint: HttpUrl | None = None
    """Where browsers go to sign in."""

    token_endpoint: HttpUrl | None = None
    """Where the gateway redeems codes and refresh tokens."""

    userinfo_endpoint: HttpUrl | None = None
    """Where the gateway asks for the user's claims."""

    pushed_authorization_request_endpoint: HttpUrl | None = None
    """Where the gateway pushes authorization requests."""

    end_session_endpoint: HttpUrl | None = None
    """Where browsers go to sign out at the provider."""

    logout_parameters: dict[str, str] | None = None
    """Replaces the standard query of `end_session_endpoint`. Values may hold `{client_id}`,
    `{id_token}`, `{return_url}` and `{state}`."""

    provider_logout: bool = True
    """Signs the user out at the provider too, where it has an `end_session_endpoint`."""

    def _urls(self) -> dict[str, str | None]:
        names = [name for name in type(self).model_fields if name.endswith("_endpoint")]
        return super()._urls() | {name: getattr(self, name) for name in names}

    @field_validator("logout_parameters")
    @classmethod
    def _placeholders_are_known(cls, parameters: dict[str, str] | None) -> dict[str, str] | None:
        used = re.findall(r"\{(\w+)\}", " ".join((parameters or {}).values()))
        if not set(used) <= {"client_id", "id_token", "return_url", "state"}:
            raise ValueError("a value may hold only {client_id}, {id_token}, {return_url}, {state}")
        return parameters

    @model_validator(mode="after")
    def _endpoints_can_be_found(self) -> Self:
        needed = ["authorization_endpoint", "token_endpoint"]
        if self.pushed_authorization:
            needed.append("pushed_authorization_request_endpoint")
        missing = [name for name in needed if getattr(self, name) is None]
        if missing and not self.discovery:
            raise ValueError(f"discovery = false needs {' and '.join(missing)}")
        return self

    @model_validator(mode="after")
    def _credential_fits_the_method(self) -> Self:
        if self.client_secret is not None and not self.client_secret.get_secret_value():
            raise ValueError("client_secret is empty: leave it out for a public client")
        if self.client_secret and self.private_key_file:
            raise ValueError("give client_secret or private_key_file, not both")
        if self.private_key_id and not self.private_key_file:
            raise ValueError("private_key_id needs private_key_file")
        method = self.token_endpoint_auth_method
        if method and method.startswith("client_secret") != bool(self.client_secret):
            verb = "takes no" if self.client_secret else "needs"
            raise ValueError(f'token_endpoint_auth_method = "{method}" {verb} client_secret')
        if method and (method == "private_key_jwt") != bool(self.private_key_file):
            verb = "takes no" if self.private_key_file else "needs"
            raise ValueError(f'token_endpoint_auth_method = "{method}" {verb} private_key_file')
        return self

    @property
    def display_name(self) -> str:
        return self.label or self.name


class SelectorSettings(Section):
    url: HttpUrl
    """An outside service where the user picks a provider. It gets a `code id_token` request."""

    client_id: Text
    """The gateway's id, as the selector and the providers behind it know it."""

    scopes: Scopes = ["openid"]
    """What to ask for."""

    response_mode: ResponseMode | None = None
    """How the answer is asked for. By default it is not asked, and any of the three is taken."""

    authorization_parameters: ExtraParameters = {}
    """Further parameters of the authorization request."""

    allow_http: bool = False
    """Allows plain http beyond loopback."""

    @model_validator(mode="after")
    def _transport_is_safe(self) -> Self:
        if not self.allow_http and not is_safe_transport(self.url):
            raise ValueError(
                "url is plain http beyond loopback: use https, or set allow_http = true"
            )
        return self


class ProviderList(CommonSettings):
    providers: list[ProviderSettings] = []
    """The OpenID providers where users sign in."""

    @field_validator("providers")
    @classmethod
    def _names_are_unique(cls, providers: list[ProviderSettings]) -> list[ProviderSettings]:
        names = [provider.name for provider in providers]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f'two providers are named "{repeated[0]}": give each its own name')
        return providers
