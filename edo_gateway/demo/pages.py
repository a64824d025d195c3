"""The demo's pages, in the look of the gateway's own."""

import jinja2
from aiohttp import web

from edo_gateway.core.keys import random_id


class DemoPages:
    def __init__(self) -> None:
        packages = ("edo_gateway.demo", "edo_gateway.pages")
        self._templates = jinja2.Environment(
            loader=jinja2.ChoiceLoader([jinja2.PackageLoader(name) for name in packages]),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
        )

    def render(self, template: str, **context: object) -> web.Response:
        nonce = random_id()
        page = self._templates.get_template(template).render(language="en", nonce=nonce, **context)
        policy = (
            f"default-src 'none'; style-src 'nonce-{nonce}'; img-src data:; "
            "base-uri 'none'; frame-ancestors 'none'"
        )
        headers = {"Cache-Control": "no-store", "Content-Security-Policy": policy}
        return web.Response(text=page, content_type="text/html", headers=headers)
