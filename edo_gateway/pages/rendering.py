"""Templates to responses. Every value is escaped, and a page can load nothing from outside."""

import re
import secrets
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from urllib.parse import urlencode

import jinja2
from aiohttp import hdrs, web
from markupsafe import Markup

from edo_gateway.config.errors import ConfigError
from edo_gateway.config.files import read_text
from edo_gateway.core.identity import Identity
from edo_gateway.core.refusal import Refusal
from edo_gateway.pages.languages import LANGUAGES, choose_language, read_messages
from edo_gateway.web.call import Call
from edo_gateway.web.homes import Homes

_HERE = Path(__file__).parent
_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_NAME_CLAIMS = ("email", "preferred_username", "name", "sub")


class Pages:
    def __init__(self, homes: Homes, overrides: Path | None = None) -> None:
        """`overrides` holds templates and message files that take the place of the built-in."""
        if overrides and not overrides.is_dir():
            raise ConfigError(f"templates_dir: {overrides} is not a folder")
        self._homes = homes
        own = {path.name: read_text(path) for path in overrides.glob("*.html")} if overrides else {}
        self._messages = read_messages([_HERE / "messages", *([overrides] if overrides else [])])
        loaders = [jinja2.DictLoader(own), jinja2.FileSystemLoader(_HERE / "templates")]
        self._templates = jinja2.Environment(
            loader=jinja2.ChoiceLoader(loaders),
            autoescape=True,
            auto_reload=False,
            trim_blocks=True,
            lstrip_blocks=True,
            undefined=jinja2.StrictUndefined,
        )
        self._templates.filters["display_name"] = display_name
        for name in own:
            try:
                self._templates.get_template(name)
            except jinja2.TemplateSyntaxError as error:
                where = f"{overrides}/{name}: line {error.lineno}"
                raise ConfigError(f"{where}: {error.message}") from None

    def render(
        self,
        call: Call,
        template: str,
        *,
        status: int = 200,
        form_targets: Sequence[str] | None = (),
        **context: object,
    ) -> web.Response:
        """A whole page. `form_targets` are other origins that its forms post or redirect to.

        None leaves them open.
        """
        nonce = secrets.token_urlsafe(16)
        policy = (
            f"default-src 'none'; style-src 'nonce-{nonce}'; script-src 'nonce-{nonce}'; "
            "img-src data:; base-uri 'none'; frame-ancestors 'none'"
        )
        if form_targets is not None:
            policy += f"; form-action 'self' {' '.join(form_targets)}"
        page = self.fragment(call, template, nonce=nonce, **context)
        headers = {
            "Cache-Control": "no-store",
            "Content-Language": _language_of(call),
            "Content-Security-Policy": policy.rstrip(),
            "Content-Type": "text/html; charset=utf-8",
            # Keeps the query of /return out of Referer, and still lets forms send their Origin.
            "Referrer-Policy": "strict-origin",
            "X-Content-Type-Options": "nosniff",
        }
        return web.Response(body=page.encode("utf-8", "replace"), status=status, headers=headers)

    def fragment(self, call: Call, template: str, **context: object) -> Markup:
        """Part of a page. A template also gets `t`, `language`, `request_id` and `edo`."""
        language = _language_of(call)
        text = self._templates.get_template(template).render(
            t=partial(self._translate, language),
            language=language,
            request_id=call.id,
            edo=call.site.endpoint_prefix,
            **context,
        )
        return Markup(text)  # noqa: S704 - the template has escaped its values

    def refusal(self, call: Call, refusal: Refusal) -> web.Response:
        status = str(refusal.status)
        kind = status if f"status.{status}.title" in self._messages else f"{status[0]}xx"
        reason = f"reason.{refusal.reason}"
        user = call.identity if call.identity and call.identity.credential == "session" else None
        switch = {"prompt": "select_account", "redirect_uri": _own_url(call)}
        home = self._homes.path_for(call)
        return self.render(
            call,
            "error.html",
            status=refusal.status,
            refusal=refusal,
            title_key=f"status.{kind}.title",
            advice_key=reason if reason in self._messages else f"status.{kind}.advice",
            user=user if refusal.status == 403 else None,
            switch_account_url=call.site.own(f"/_edo/login?{urlencode(switch, errors='replace')}"),
            retry_url=refusal.retry_url or _same_page_again(call, refusal),
            home_url=call.origin + home if home and home != call.target else None,
        )

    def _translate(self, language: str, key: str, /, **values: object) -> str:
        texts = self._messages[key]
        text = texts.get(language) or texts[LANGUAGES[0]]
        return _PLACEHOLDER.sub(lambda name: str(values.get(name[1], name[0])), text)


def display_name(user: Identity) -> str:
    return next(str(user.claims[name]) for name in _NAME_CLAIMS if user.claims.get(name))


def _language_of(call: Call) -> str:
    return choose_language(call.headers.get(hdrs.ACCEPT_LANGUAGE, ""))


def _own_url(call: Call) -> str:
    """The page that was asked for. Only a route's counts: /return's query holds a code."""
    try:
        return call.site.return_target(call.target) if call.route else "/"
    except Refusal:
        return "/"


def _same_page_again(call: Call, refusal: Refusal) -> str | None:
    may_pass = refusal.status >= 500 or refusal.status == 429
    return _own_url(call) if may_pass and call.route and call.method == "GET" else None
