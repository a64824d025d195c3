"""GitHub and its Enterprise Server, for OAuth apps and GitHub Apps."""

import asyncio
import re
from dataclasses import replace
from typing import Any
from urllib.parse import urljoin

from edo_gateway.core.claims import find_claim
from edo_gateway.core.hosts import origin_of
from edo_gateway.core.identity import Claims
from edo_gateway.core.refusal import Refusal
from edo_gateway.oidc.client import Reply
from edo_gateway.oidc.faults import unavailable
from edo_gateway.oidc.kinds.plain import Plain, require_success
from edo_gateway.oidc.tokens import Tokens, for_an_hour

MOST_PAGES = 50
_TIMEOUTS_FOR_ALL = 3  # a refresh's lock outlasts five
_USUAL_PAUSE, _LONGEST_PAUSE = 60, 3600
SHOW_GROUPS = frozenset({"read:org", "write:org", "admin:org", "user"})
SHOW_EMAILS = frozenset({"user:email", "user"})
_NEXT = re.compile(r'<([^>]*)>[^,<]*?;\s*rel="?next\b')
_MEND = (
    "Check api_url. The user must grant all of scopes, and a GitHub App needs permission to read "
    "Email addresses and Members."
)


class GitHub(Plain):
    def adapt_request(self, parameters: dict[str, str]) -> dict[str, str]:
        adapted = super().adapt_request(parameters)
        if hint := adapted.pop("login_hint", None):
            adapted["login"] = hint
        if adapted.get("prompt") == "login":  # it can only offer another account
            adapted["prompt"] = "select_account"
        return adapted

    def adapt_tokens(self, issued: Tokens) -> Tokens:
        scopes = tuple(each for listed in issued.scopes for each in listed.split(",") if each)
        return for_an_hour(replace(issued, scopes=scopes), issued.expires_at, self.clock())

    async def describe(self, access_token: str) -> Claims:
        seconds = _TIMEOUTS_FOR_ALL * self.settings.timeout
        try:
            async with asyncio.timeout(seconds):
                return await self._describe(access_token)
        except TimeoutError:
            raise unavailable(f"GitHub did not describe the user within {seconds:g} s.") from None

    async def _describe(self, token: str) -> Claims:
        user = (await self._get(f"{self.settings.api_url}/user", token, "/user")).json_object()
        if type(user.get("id")) is not int:
            raise Refusal(502, "userinfo_malformed", "GitHub's /user has no id. Check api_url.")
        claims: dict[str, Any] = {"sub": str(user["id"])}
        names = {"preferred_username": "login", "name": "name", "picture": "avatar_url"}
        claims |= {claim: user[name] for claim, name in names.items() if user.get(name)}
        if SHOW_EMAILS.intersection(self.settings.scopes):
            for entry in await self._list("/user/emails", token):
                if entry.get("primary") is True and entry.get("verified") is True:
                    claims |= {"email": _text(entry, "email"), "email_verified": True}
        if SHOW_GROUPS.intersection(self.settings.scopes):
            groups = [_text(org, "login") for org in await self._list("/user/orgs", token)]
            teams = await self._list("/user/teams", token)
            groups += [f"{_text(t, 'organization.login')}:{_text(t, 'slug')}" for t in teams]
            claims["groups"] = list(dict.fromkeys(group.lower() for group in groups))
        return claims

    async def _list(self, path: str, token: str) -> list[dict[str, Any]]:
        url, entries = f"{self.settings.api_url}{path}?per_page=100", []
        for _ in range(MOST_PAGES):
            reply = await self._get(url, token, path)
            page = reply.json()
            if not (isinstance(page, list) and all(isinstance(entry, dict) for entry in page)):
                raise _incomplete(f"{path} is not a list")
            if "partial-results" in reply.header("x-github-sso"):
                raise _incomplete(
                    f"{path} leaves out an organisation that requires single sign-on. Sign in to "
                    "it at GitHub, and try again"
                )
            entries += page
            if (following := _NEXT.search(reply.header("link"))) is None:
                return entries
            url = self._within_the_api(url, following[1], path)
        raise _incomplete(f"{path} has over {MOST_PAGES} pages")

    def _within_the_api(self, url: str, link: str, path: str) -> str:
        """The user's token goes with the request, so it may lead nowhere else."""
        own = {origin_of(url), origin_of(self.settings.server_address(url))}
        following = urljoin(url, link) if link[:1] in "/?" and link[:2] != "//" else link
        if origin_of(following) not in own:
            raise _incomplete(f"{path} goes on at another host than that of api_url")
        return following

    async def _get(self, url: str, token: str, path: str) -> Reply:
        headers = {"Authorization": f"Bearer {token}", "Accept": "application/vnd.github+json"}
        reply = await self.issuer.client.call("API", url, headers=headers, passing=[429])
        if (pause := _pause_asked(reply, self.clock())) is not None:
            raise unavailable(f"GitHub's rate limit is reached for the next {pause} s.", pause)
        require_success(reply, path, _MEND)
        return reply


def _pause_asked(reply: Reply, now: float) -> int | None:
    """A rate limit comes as 429 or as 403. To go on asking can get the app banned."""
    if reply.status not in {403, 429}:
        return None
    after, reset = reply.header("retry-after"), reply.header("x-ratelimit-reset")
    is_spent = reply.header("x-ratelimit-remaining") == "0"
    if re.fullmatch("[0-9]{1,12}", after):
        pause = int(after)
    elif is_spent and re.fullmatch("[0-9]{1,12}", reset):
        pause = int(reset) - int(now)
    elif is_spent or reply.status == 429 or b"rate limit" in reply.body.lower():
        pause = _USUAL_PAUSE
    else:
        return None
    return min(max(pause, 1), _LONGEST_PAUSE)


def _text(entry: Claims, name: str) -> str:
    value = find_claim(entry, name)
    if not (isinstance(value, str) and value):
        raise _incomplete(f"list has an entry with no {name}")
    return value


def _incomplete(predicate: str) -> Refusal:
    return Refusal(502, "userinfo_incomplete", f"GitHub's {predicate}.")
