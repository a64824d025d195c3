import pytest

from edo_gateway.oidc.provider import Provider
from edo_gateway.oidc.settings import ProviderSettings


@pytest.fixture
async def connect(clock):
    """The gateway's side of a provider: `connect(provider.settings())`."""
    opened = []

    def make(settings, selector=None):
        opened.append(Provider(ProviderSettings(**settings), clock, selector))
        return opened[-1]

    yield make
    for one in opened:
        await one.close()


@pytest.fixture
def client(provider, connect):
    return connect(provider.settings())
