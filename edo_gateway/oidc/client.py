"""HTTP to one issuer.

Every call has a time-out and a size limit, follows no redirect and keeps no cookie. Whatever keeps
an answer from arriving is `provider_unavailable`.
"""

import os
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any, Self
from urllib.parse import quote, unquote_to_bytes

import aiohttp
import orjson
from multidict import CIMultiDict, MultiMapping

from edo_gateway.config.certificates import trusting
from edo_gateway.core.hosts import origin_of
from edo_gateway.core.queries import encoded_pairs
from edo_gateway.core.refusal import Refusal
from edo_gateway.oidc.faults import closing, unavailable
from edo_gateway.oidc.issuer_settings import IssuerSettings, split_proxy_url

LARGEST_REPLY = 1024 * 1024
_LONGEST_HEADER = 64 * 1024
# A code or refresh token is never sent twice, so leave a connection before the server does.
# Node and Apache close idle ones after five seconds.
_KEEP_ALIVE = 4
_OUT_OF_DATE = (9, 10)  # OpenSSL's X509_V_ERR_CERT_NOT_YET_VALID and _HAS_EXPIRED
_WRONG_NAME = (62, 64)  # _HOSTNAME_MISMATCH and _IP_ADDRESS_MISMATCH
_OTHER_ADDRESS = "if it is up, check issuer, or set internal_url or proxy_url"


@dataclass(frozen=True)
class Reply:
    status: int
    content_type: str
    body: bytes = field(repr=False)
    headers: MultiMapping[str] = field(default_factory=CIMultiDict, repr=False)

    @classmethod
    async def read(cls, response: aiohttp.ClientResponse) -> Self:
        """Stops once the body is too large, which the caller must then refuse."""
        body = bytearray()
        while len(body) <= LARGEST_REPLY and (chunk := await response.content.readany()):
            body += chunk
        return cls(response.status, response.content_type, bytes(body), response.headers)

    def header(self, name: str) -> str:
        """Repeated ones are joined, and a missing one is empty."""
        return ", ".join(self.headers.getall(name, ()))

    @property
    def is_too_large(self) -> bool:
        return len(self.body) > LARGEST_REPLY

    def json(self) -> Any:
        """The body's value, or None if it is not JSON."""
        try:
            return orjson.loads(self.body.removeprefix(b"\xef\xbb\xbf"))
        except ValueError:
            return None

    def json_object(self) -> dict[str, Any]:
        """The body's members: none, unless it is a JSON object."""
        value = self.json()
        return value if isinstance(value, dict) else {}


class IssuerClient:
    def __init__(self, settings: IssuerSettings) -> None:
        self._server_address = settings.server_address
        self._timeout = settings.timeout
        self._proxy = self._proxy_origin = None
        if settings.proxy_url:
            self._proxy_origin, credentials = split_proxy_url(settings.proxy_url)
            self._proxy = _with_credentials(self._proxy_origin, credentials)
        self._tls = trusting(settings.ca_file, "ca_file") if settings.ca_file else True
        self._session: aiohttp.ClientSession | None = None
        self._closed = False

    async def call(
        self,
        what: str,
        url: str,
        *,
        form: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        passing: Container[int] = (),
    ) -> Reply:
        """A GET, or a POST of the form. `what` names the endpoint in messages, and the statuses in
        `passing` are left to the caller."""
        url = self._server_address(url)

        def told(fault: str) -> str:
            return f"The provider's {what} at {origin_of(url)} {fault}."

        try:
            reply = await self._exchange(url, form, dict(headers or {}))
        except (aiohttp.ClientError, OSError, UnicodeError) as error:
            raise unavailable(told(self._cause_of(error))) from None
        if reply.status in passing:
            return reply
        if reply.status == 407 and self._proxy:
            raise unavailable(told(self._proxy_fault(reply.status)))
        if reply.status >= 500 or reply.status in {408, 429}:
            raise unavailable(told(f"answered with status {reply.status}"))
        if reply.is_too_large:
            raise Refusal(502, "provider_reply_too_large", told("sent more than 1 MiB"))
        if 300 <= reply.status < 400:
            message = told(
                "answered with a redirect, which the gateway does not follow. Give its final "
                "address in issuer, discovery_url or the endpoint's own setting"
            )
            raise Refusal(502, "provider_redirected", message)
        return reply

    async def close(self) -> None:
        self._closed = True
        if self._session is not None:
            await self._session.close()

    async def _exchange(
        self, url: str, form: Mapping[str, str] | None, headers: dict[str, str]
    ) -> Reply:
        method, content = "GET", None
        if form is not None:
            method, content = "POST", encoded_pairs(form.items()).encode()
            headers["Content-Type"] = "application/x-www-form-urlencoded"
        async with self._open().request(
            method, url, data=content, headers=headers, allow_redirects=False
        ) as response:
            return await Reply.read(response)

    def _open(self) -> aiohttp.ClientSession:
        if self._closed:
            raise closing()
        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(ssl=self._tls, keepalive_timeout=_KEEP_ALIVE),
                proxy=self._proxy,
                cookie_jar=aiohttp.DummyCookieJar(),
                timeout=aiohttp.ClientTimeout(total=self._timeout, ceil_threshold=float("inf")),
                headers={"Accept": "application/json", "User-Agent": "edo-gateway"},
                max_field_size=_LONGEST_HEADER,
            )
        return self._session

    def _cause_of(self, error: Exception) -> str:
        """Never the error's own text, which may quote the exchange."""
        if isinstance(error, TimeoutError):
            return f"did not answer within {self._timeout:g} s (timeout sets that)"
        if isinstance(error, aiohttp.ClientHttpProxyError):
            return self._proxy_fault(error.status)
        if isinstance(error, aiohttp.ClientConnectorCertificateError):
            return _certificate_fault(error.certificate_error)
        if isinstance(error, aiohttp.ClientSSLError):
            return "did not complete the TLS handshake; see that this port speaks https"
        if isinstance(error, aiohttp.ClientConnectorError) and self._proxy:
            return self._proxy_fault(None)
        if isinstance(error, aiohttp.ClientConnectorDNSError | UnicodeError):
            return f"has a name that does not resolve; {_OTHER_ADDRESS}"
        if isinstance(error, aiohttp.ClientConnectorError) and error.errno:
            return f"cannot be reached ({os.strerror(error.errno)}); {_OTHER_ADDRESS}"
        return "did not send a whole HTTP answer"

    def _proxy_fault(self, status: int | None) -> str:
        fault = f"cannot be reached through the proxy at {self._proxy_origin}"
        if status == 407:
            return f"{fault} (status 407); give the right user and password in proxy_url"
        return fault + (f" (status {status})" if status else "") + "; check proxy_url"


def _with_credentials(origin: str, credentials: str) -> str:
    if not credentials:
        return origin
    # aiohttp sends them as Latin-1, so each byte is given to it as that character.
    halves = (unquote_to_bytes(half).decode("latin-1") for half in credentials.split(":", 1))
    return origin.replace("://", f"://{':'.join(quote(half, safe='') for half in halves)}@")


def _certificate_fault(error: Exception) -> str:
    detail = getattr(error, "verify_message", "not valid")
    code = getattr(error, "verify_code", None)
    if code in _WRONG_NAME:
        return (
            f"has a certificate for another name ({detail}); use one of its names in issuer or "
            "internal_url, or have it issued for this one"
        )
    if code in _OUT_OF_DATE:
        return f"has a certificate that is out of date ({detail}); renew it, or set this clock"
    return (
        f"has a certificate that is not trusted ({detail}); a private CA needs ca_file, and the "
        "provider must send its whole chain"
    )
