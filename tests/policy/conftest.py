import pytest

from tests.policy.steps import EXAMPLES, TOKEN, Pdp


@pytest.fixture
def start_pdp(start_gateway):
    async def start(policy=EXAMPLES, **settings):
        return Pdp(await start_gateway(policy=policy, pdp={"tokens": [TOKEN]}, **settings))

    return start


@pytest.fixture
async def pdp(start_pdp):
    """A gateway that is only a decision point, with the example rules and entities."""
    return await start_pdp()
