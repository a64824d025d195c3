"""The steps that most of these tests share."""

import contextlib

import pytest

from edo_gateway.core.refusal import Refusal
from edo_gateway.oidc.authorization import AuthorizationRequest

RETURN = "https://app.example.org/return"


async def answered(provider, client, **asking):
    """A request, and the parameters that the browser brings back for it."""
    request = AuthorizationRequest(RETURN, **asking)
    return request, await provider.visit(await client.authorization_url(request))


async def sign_in(provider, client, **asking):
    request, answer = await answered(provider, client, **asking)
    return await client.redeem(await client.check_authorization_response(request, answer))


async def refresh(client, grant):
    return await client.refresh(grant.refresh_token, grant.id_token.text, grant.scopes)


@contextlib.contextmanager
def refused(reason, saying=""):
    with pytest.raises(Refusal) as caught:
        yield caught
    assert caught.value.reason == reason, caught.value.message
    assert saying in caught.value.message
