"""Mistakes in a provider's settings, and the recipes in the manual."""

import re
import tomllib

import pytest
from pydantic import ValidationError

from edo_gateway.oidc.metadata import discovery_url
from edo_gateway.oidc.settings import ProviderList, ProviderSettings, SelectorSettings
from tests.support.programs import ROOT

BASE = {"issuer": "https://idp.example.org", "client_id": "gateway"}
RECIPES = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/providers.md").read_text(), re.DOTALL)


@pytest.mark.parametrize(
    ("settings", "saying"),
    [
        ({"issuer": "http://idp.example.org"}, "issuer is plain http"),
        ({"token_endpoint": "http://idp.example.org/token"}, "token_endpoint is plain http"),
        ({"internal_url": "http://keycloak:8080"}, "allow_http = true"),
        ({"issuer": "https://a.example/.well-known/openid-configuration"}, "the gateway adds it"),
        ({"issuer": "https://a.example/{tenantid}/v2.0"}, "go together"),
        ({"tenants": ["t1"]}, "go together"),
        ({"name": "two words"}, "letters, digits"),
        ({"algorithms": ["none"]}, "RS256"),
        ({"algorithms": ["HS256"]}, "RS256"),
        ({"scopes": ["email"]}, 'add "openid"'),
        ({"scopes": ["openid email"]}, "its own string"),
        ({"authorization_parameters": {"redirect_uri": "x"}}, "remove redirect_uri"),
        ({"discovery": False}, "needs jwks_uri"),
        ({"discovery": False, "jwks_uri": "https://a.example"}, "authorization_endpoint and token"),
        ({"client_secret": ""}, "is empty"),
        ({"client_secret": "s", "private_key_file": "k"}, "not both"),
        ({"private_key_id": "k"}, "needs private_key_file"),
        ({"token_endpoint_auth_method": "client_secret_post"}, "needs client_secret"),
        ({"token_endpoint_auth_method": "private_key_jwt"}, "needs private_key_file"),
        ({"token_endpoint_auth_method": "none", "client_secret": "s"}, "takes no client_secret"),
        ({"logout_parameters": {"to": "{url}"}}, "may hold only"),
    ],
)
def test_a_mistake_is_named_with_its_mend(settings, saying):
    with pytest.raises(ValidationError, match=re.escape(saying)):
        ProviderSettings(**BASE | settings)


def test_names_are_unique():
    with pytest.raises(ValidationError, match='two providers are named "main"'):
        ProviderList(public_url="https://app.example.org", providers=[BASE, BASE])


def test_a_selector_needs_https_too():
    with pytest.raises(ValidationError, match="plain http"):
        SelectorSettings(url="http://selector.example.org", client_id="gateway")


def test_entra_tenants_share_one_metadata_document():
    settings = ProviderSettings(
        **BASE | {"issuer": "https://a.test/{tenantid}/v2.0"}, tenants=["t"]
    )
    expected = "https://a.test/organizations/v2.0/.well-known/openid-configuration"
    assert discovery_url(settings) == expected


@pytest.mark.parametrize("recipe", RECIPES, ids=range(len(RECIPES)))
def test_each_recipe_in_the_manual_loads(recipe, tmp_path):
    (tmp_path / "client-secret").write_text("from the provider\n")
    table = tomllib.loads(recipe) | {"public_url": "https://app.example.org"}
    assert ProviderList.model_validate(table, context={"folder": tmp_path}).providers
