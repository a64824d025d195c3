"""`edo-gateway explain`: which route, which rule, which decision. It contacts nothing."""

import asyncio
import ipaddress
import re
import time
from collections.abc import Awaitable
from datetime import datetime
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import click
from multidict import MultiDict

from edo_gateway.cli.explain_mcp import explain_message, imagined_message
from edo_gateway.cli.explain_report import Report, note, print_report
from edo_gateway.cli.imagined_callers import imagined_caller, read_claims
from edo_gateway.cli.options import config_option, json_option
from edo_gateway.cli.output import print_json
from edo_gateway.conditions.evaluator import Evaluator
from edo_gateway.core.identity import Identity, Principal
from edo_gateway.core.refusal import Refusal
from edo_gateway.core.site import Site
from edo_gateway.core.targets import path_of
from edo_gateway.features.apps import settings as apps
from edo_gateway.features.apps.levels import require_level
from edo_gateway.features.policy.admission import Admission, sign_in_refusal
from edo_gateway.features.policy.diagnosis import offers_keys
from edo_gateway.features.policy.policy import Policy
from edo_gateway.features.policy.questions import Imagined
from edo_gateway.features.policy.settings import RouteOptions
from edo_gateway.features.policy.settings import Settings as PolicySettings
from edo_gateway.pipeline.route import router_for
from edo_gateway.pipeline.second_targets import SecondTargets, unread_second_target
from edo_gateway.server.loading import load_settings
from edo_gateway.server.route_settings import RouteSettings
from edo_gateway.server.settings import Settings
from edo_gateway.server.telemetry.logs import configure_logging

_URL = re.compile(r"(?:https?://(?P<host>[^/?#]*))?(?P<target>[^#]*).*", re.IGNORECASE | re.DOTALL)
_KEYS = "/_edo/keys"
_EXIT_CODES = {"permit": 0, "deny": 1, "undecided": 3}
_SETTLED_HERE = {
    "auth",
    "public",
    "pass_preflight",
    "mcp",
    "schema",
    "require_schema_authz",
    *RouteOptions.ACCESS_RULES,
}


class _Headless(NamedTuple):
    site: Site
    method: str
    host: str
    path: str
    target: str
    headers: MultiDict[str] = MultiDict()


def _address(_ctx: click.Context, _option: click.Parameter, text: str) -> str:
    try:
        return str(ipaddress.ip_address(text))
    except ValueError:
        raise click.BadParameter("must be an IP address") from None


@click.command()
@config_option
@click.argument("method")
@click.argument("url")
@click.option(
    "--claims", metavar="JSON", callback=read_claims, help="The caller, as in X-Edo-User."
)
@click.option("--ip", default="127.0.0.1", callback=_address, help="The caller's address.")
@click.option(
    "--time",
    "moment",
    type=click.DateTime(["%Y-%m-%dT%H:%M:%S%z", "%Y-%m-%dT%H:%M%z"]),
    help="By default, now.",
)
@click.option("--tool", metavar="NAME", help="On an MCP route, the tool that is called.")
@click.option("--arguments", metavar="JSON", help="That tool's arguments.")
@click.option("--message", metavar="JSON", help="On an MCP route, any JSON-RPC message.")
@json_option
def explain(
    config: Path | None,
    method: str,
    url: str,
    claims: Report | None,
    ip: str,
    moment: datetime | None,
    tool: str | None,
    arguments: str | None,
    message: str | None,
    as_json: bool,
) -> None:
    """Show which route takes a request, and which rule decides it.

    For a key, put its owner's claims in "owner". `POST /_edo/keys` asks who may have a key.

    Exits with 0 for a permit, 1 for a denial, and 3 where only a running gateway could tell.
    """
    settings = load_settings(config)
    configure_logging(settings.log_format, None)  # to name a condition that had to be stopped
    now = moment.timestamp() if moment else time.time()
    evaluator = Evaluator()
    policy = Policy(settings.of(PolicySettings), lambda: now, evaluator)
    admission = Admission(settings.of(PolicySettings), policy)
    report: Report = dict.fromkeys(("decision", "route", "status", "reason", "message"))
    report |= {"checks": [], "not_checked": [], "questions": [], "second_targets": []}
    try:
        request = _request(settings, method, url, ip)
        query = url.partition("#")[0].partition("?")[2]
        body = imagined_message(tool, arguments, message)
        work = _explain(report, request, query, body, claims, settings, policy, admission)
        asyncio.run(_closing(evaluator, work))
        report["decision"] = "undecided" if report["not_checked"] else "permit"
    except Refusal as refusal:
        report |= {"decision": "deny", "status": refusal.status}
        report |= {"reason": refusal.reason, "message": refusal.message}
    if as_json:
        print_json(report)
    else:
        print_report(report)
    raise SystemExit(_EXIT_CODES[report["decision"]])


def _request(settings: Settings, method: str, url: str, ip: str) -> Imagined:
    parts = _URL.fullmatch(url)
    if parts is None or (parts["host"] is None and not url.startswith("/")):
        raise click.BadParameter("write a path, or a URL that begins with http", param_hint="URL")
    site = settings.site()
    host = site.host if parts["host"] is None else site.read_host(parts["host"])
    # As a browser would send it.
    target = re.sub(r"[^!-~]+", lambda odd: quote(odd[0], errors="replace"), parts["target"])
    path = path_of(target if target.startswith("/") else "/" + target)
    makes_key = (method.upper(), path) == ("POST", site.own(_KEYS))
    if path.startswith(own := site.own("/_edo/")) and not makes_key:
        raise click.BadParameter(f"the gateway answers {own} itself", param_hint="URL")
    if settings.providers and path in {settings.session.return_path, settings.session.refresh_path}:
        raise click.BadParameter(f"the gateway answers {path} itself", param_hint="URL")
    return Imagined(method.upper(), host, path, ip)


async def _closing(evaluator: Evaluator, work: Awaitable[None]) -> None:
    try:
        await work
    finally:
        await evaluator.close()


async def _explain(
    report: Report,
    request: Imagined,
    query: str,
    body: bytes | None,
    claims: Report | None,
    settings: Settings,
    policy: Policy,
    admission: Admission,
) -> None:
    """Fills in the report, and raises the refusal that the gateway would."""
    if request.path == settings.site().own(_KEYS):
        if not offers_keys(settings.of(PolicySettings)):
            raise Refusal(404, "route_not_found", "Users cannot make keys with these settings.")
        report["route"] = request.path
        caller = imagined_caller(claims, ["session"], settings, policy.home_issuer)
        await _judge_sign_in(report, Principal(caller.claims), admission)
        await _judge_keyholder(report, Principal.of(caller.claims), admission)
        return
    router = router_for(settings.routes, lambda route: route)
    entry = router.choose(request.host, request.method, request.path)
    report["route"] = entry.value.label
    if body is not None and not (entry.value.vocabulary and request.method == "POST"):
        raise click.UsageError("--tool and --message are for a POST to a route with mcp = true")
    admitted = await _admit(report, entry.value, request, claims, settings, policy, admission)
    if entry.value.vocabulary:
        await explain_message(report, entry.value, settings.site(), request, body, admitted, policy)
    asked = _Headless(settings.site(), *request[:3], f"{request.path}?{query}")
    for target in SecondTargets(router, lambda route: route, asked, entry).to_judge():
        route, second = (
            target.entry.value,
            Imagined(target.method, target.host, target.path, request.client_address),
        )
        report["second_targets"].append(f"{target.method} {target.path} on {route.label}")
        if route.vocabulary:
            raise unread_second_target()
        # The lists are shared; the questions that are shown stay those of the request itself.
        await _admit(report.copy(), route, second, claims, settings, policy, admission)


async def _admit(
    report: Report,
    route: RouteSettings,
    request: Imagined,
    claims: Report | None,
    settings: Settings,
    policy: Policy,
    admission: Admission,
) -> Identity | None:
    if route.public:
        return None
    caller = imagined_caller(claims, route.auth, settings, policy.home_issuer)
    if caller.credential in {"session", "oauth"}:  # a grant begins with a sign-in
        await _judge_sign_in(report, Principal(caller.claims), admission)
    for owner in caller.behind:
        if owner.knowledge == "seen":
            await _judge_keyholder(report, owner, admission)
        elif admission.depends_on_claims:
            report["not_checked"].append('the claims of the key\'s owner; add them to "owner"')
    await _judge(report, route, request, caller, policy)
    return caller


async def _judge_sign_in(report: Report, user: Principal, admission: Admission) -> None:
    if decision := await admission.sign_in_decision(user):
        note(report, "sign-in", decision)
        if not decision.permitted:
            raise sign_in_refusal()


async def _judge_keyholder(report: Report, user: Principal, admission: Admission) -> None:
    note(report, "api_keys", await admission.key_decision(user))
    if refusal := await admission.of_key(user):
        raise refusal


async def _judge(
    report: Report, route: RouteSettings, request: Imagined, caller: Identity, policy: Policy
) -> None:
    others = (set(route.access_rule_names()) & route.model_fields_set) - _SETTLED_HERE
    report["not_checked"] += [f"the route's `{name}`" for name in sorted(others)]
    box, rules = route.of(apps.RouteOptions), route.of(RouteOptions)
    require_level(caller, box.require_schema_authz or "none", box.schema)
    if rules.policy == "remote":
        policy.require_settled_ids(rules)
        report["not_checked"].append("the remote decision point")
    requirements = policy.requirements(rules)
    if rules.allow or (rules.policy and not route.vocabulary):
        try:
            report["questions"] = policy.questions(rules, request, caller)
        except Refusal:  # too many readings, which counts only where something reads the path
            if rules.policy == "remote":
                raise
    for setting, decide, refusal in requirements:
        decision = await decide(request, caller)
        note(report, setting, decision)
        if not decision.permitted:
            raise refusal(decision)
