"""The demo provider's endpoints and pages. A click is all the proof that it asks of a user."""

import time
from typing import cast

from aiohttp import web
from authlib.common.urls import add_params_to_uri
from authlib.oauth2 import OAuth2Error

from edo_gateway.core.bounded import BoundedMap
from edo_gateway.core.hosts import origin_of
from edo_gateway.core.keys import random_id
from edo_gateway.demo.oauth import (
    ALGORITHM,
    MOST_RECORDS,
    SCOPES,
    Client,
    Login,
    Request,
    Server,
    alive,
)
from edo_gateway.demo.pages import DemoPages
from edo_gateway.demo.users import USERS
from edo_gateway.oidc.issuer_settings import WELL_KNOWN_PATH

_COOKIE = "edo-demo-provider"


class DemoProvider:
    def __init__(self, issuer: str, client: Client, pages: DemoPages) -> None:
        self._issuer = issuer
        self._pages = pages
        self._server = Server(issuer, client)
        self._logins: BoundedMap[str, Login] = BoundedMap(MOST_RECORDS)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get(WELL_KNOWN_PATH, self._metadata),
            web.get("/jwks", self._keys),
            web.get("/authorize", self._authorize),
            web.post("/authorize", self._authorize),
            web.post("/token", self._token),
            web.get("/userinfo", self._userinfo),
            web.get("/logout", self._logout),
        ]

    async def _metadata(self, _request: web.Request) -> web.Response:
        return web.json_response(
            {
                "issuer": self._issuer,
                "authorization_endpoint": f"{self._issuer}/authorize",
                "token_endpoint": f"{self._issuer}/token",
                "userinfo_endpoint": f"{self._issuer}/userinfo",
                "end_session_endpoint": f"{self._issuer}/logout",
                "jwks_uri": f"{self._issuer}/jwks",
                "scopes_supported": SCOPES,
                "response_types_supported": ["code"],
                "grant_types_supported": ["authorization_code", "refresh_token"],
                "subject_types_supported": ["public"],
                "id_token_signing_alg_values_supported": [ALGORITHM],
                "code_challenge_methods_supported": ["S256"],
            }
        )

    async def _keys(self, _request: web.Request) -> web.Response:
        return web.json_response({"keys": [self._server.key.as_dict(private=False)]})

    async def _authorize(self, request: web.Request) -> web.Response:
        asked = Request(request, self._issuer, dict(request.query))
        chosen = await self._chosen_login(request)
        login = chosen or self._standing_login(request)
        try:
            grant = self._server.get_consent_grant(asked, login)
        except OAuth2Error as error:
            return cast(web.Response, self._server.handle_error_response(asked, error))
        if login is None or (grant.prompt and not chosen):
            return self._pages.render("sign_in.html", users=USERS.values())
        response: web.Response = self._server.create_authorization_response(asked, login, grant)
        if chosen:
            self._logins[cookie := random_id()] = chosen
            response.set_cookie(_COOKIE, cookie, httponly=True, samesite="Lax")
        return response

    async def _chosen_login(self, request: web.Request) -> Login | None:
        if request.method != "POST" or request.headers.get("Origin") != self._issuer:
            return None
        user = USERS.get(str((await request.post()).get("user")))
        return Login(user) if user else None

    def _standing_login(self, request: web.Request) -> Login | None:
        login = self._logins.get(request.cookies.get(_COOKIE, ""))
        max_age = request.query.get("max_age", "")[:12]
        if login and max_age.isdecimal() and time.time() - login.auth_time >= int(max_age):
            return None
        return login

    async def _token(self, request: web.Request) -> web.Response:
        form = {name: str(value) for name, value in (await request.post()).items()}
        asked = Request(request, self._issuer, form)
        return cast(web.Response, self._server.create_token_response(asked))

    async def _userinfo(self, request: web.Request) -> web.Response:
        token = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if issued := alive(self._server.access_tokens.get(token)):
            return web.json_response(issued.login.user.claims)
        raise web.HTTPUnauthorized(headers={"WWW-Authenticate": 'Bearer error="invalid_token"'})

    async def _logout(self, request: web.Request) -> web.Response:
        if login := self._logins.pop(request.cookies.get(_COOKIE, ""), None):
            login.has_ended = True
        gateway = str(origin_of(self._server.client.redirect_uri))
        target = request.query.get("post_logout_redirect_uri", "")
        if not (target.startswith(f"{gateway}/") and target.isprintable()):
            target = gateway
        elif state := request.query.get("state"):
            target = add_params_to_uri(target, [("state", state)])
        response = web.Response(status=302, headers={"Location": target})
        response.del_cookie(_COOKIE)
        return response
