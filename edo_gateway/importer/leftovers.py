"""Verdicts on the options that became no setting."""

import re
from fnmatch import fnmatchcase

from edo_gateway.importer.options import Fate, Options, Verdict

_NOT_NEEDED = {
    "cookie_secret*": "the gateway has a secret of its own",
    "cookie_name cookie_path": "the gateway has its own cookie, for the whole host",
    "cookie_secure": "the cookie is Secure whenever public_url is https",
    "cookie_httponly": "the cookie is always HttpOnly",
    "cookie_samesite": "the cookie is always SameSite=Lax",
    "cookie_refresh": "a session is refreshed when its access token expires",
    "cookie_csrf_* encode_state": "each sign-in has a state of its own",
    "session_* redis_connection_idle_timeout": "sessions are in the gateway's store",
    "*code_challenge_method insecure_oidc_skip_nonce": "PKCE and the nonce are always on",
    "approval_prompt": "prompt has replaced it; see providers.authorization_parameters",
    "skip_provider_button": "with one provider, users go straight to it",
    "banner footer custom_* show_debug_on_error": "the gateway has its own pages (templates_dir)",
    "display_htpasswd_form htpasswd_user_groups": "there is no htpasswd sign-in",
    "*logging* errors_to_info_log request_id_header": "the gateway has its own log, on stderr",
    "ping_* ready_path gcp_healthchecks": "point health checks at healthz and readyz; see below",
    "api_routes force_json_errors bearer_token_login_fallback": "scripts get a 401 in JSON anyway",
    "flush_interval proxy_websockets": "replies are streamed, and WebSockets pass",
    "allow_query_semicolons": "the query reaches the app as it came",
    "disable_keep_alives": "the gateway looks after its own connections",
    "skip_auth_strip_headers": "a client's own identity headers are always dropped",
    "real_client_ip_header": "the client's address is read from X-Forwarded-For",
    "relative_redirect_url force_https": "all links begin with public_url; http is not redirected",
    "validate_url": "a session is checked by refreshing it",
    "backend_logout_url": "logout goes to the provider's end_session_endpoint",
    "azure_tenant": "the issuer names the tenant",
    "github_token google_admin_* google_service_* google_target_* google_use_application_*": (
        "it served only to ask the provider's API"
    ),
    "use_system_trust_store": "the gateway trusts providers.ca_file, or else the system's roots",
    "tls_cipher_suites": "the gateway chooses its own ciphers",
}
_DECISIONS = {
    "htpasswd_file": "these users cannot sign in; give them accounts at the provider, or API keys",
    "trusted_ips": "these addresses must now sign in as well; give programs API keys",
    "basic_auth_password set_basic_auth": "no Basic password is made up; have the app read headers",
    "signature_key": "requests are not signed this way; see assertion = true on a route",
    "ssl_insecure_skip_verify": "certificates are always checked; set providers.ca_file",
    "ssl_upstream_insecure_*": "certificates are always checked; set upstream_ca_file",
    "redis_insecure_*": "certificates are always checked; set store.ca_file",
    "insecure_oidc_skip_issuer_*": "the issuer is always checked; see providers.internal_url",
    "provider_ca_files": "join them into one file, and name it in providers.ca_file",
    "oidc_public_key_files": "keys come only from the provider; see providers.jwks_uri",
    "entra_id_federated_token_auth jwt_key*": "use providers.client_secret or private_key_file",
    "tls_min_version": "the gateway takes TLS 1.2 and later, and has no such setting",
}
_PLACEHOLDER = re.compile(r"\$\{\w+.*\}|\{\{.*\}\}")


def judge_the_rest(old: Options) -> None:
    for name in dict.fromkeys(v.option for v in old.verdicts if v.fate is Fate.CARRIED):
        if _PLACEHOLDER.search(str(old.given[name])[:1000]):
            old.decide(name, "holds a placeholder, which nothing fills in; write the value")
    for name in old.without_verdict():
        old.verdicts.append(_verdict(old, name))


def _verdict(old: Options, name: str) -> Verdict:
    if why := _listed(_NOT_NEEDED, name):
        return Verdict(Fate.NOT_NEEDED, name, why)
    if not (old.is_changed(name) and old.is_on(name)):
        is_default = not old.is_changed(name)
        return Verdict(Fate.NOT_NEEDED, name, "is the default" if is_default else "is off or empty")
    if (name, old.given[name]) == ("tls_min_version", "TLS1.2"):
        return Verdict(Fate.NOT_NEEDED, name, "is what the gateway asks anyway")
    why = _listed(_DECISIONS, name) or "has no equal with this provider and these upstreams"
    return Verdict(Fate.DECISION, name, why)


def _listed(table: dict[str, str], name: str) -> str:
    for patterns, why in table.items():
        if any(fnmatchcase(name, pattern) for pattern in patterns.split()):
            return why
    return ""
