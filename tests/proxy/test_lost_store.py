"""An open stream, at a gateway that may be missing revocations."""

from aiohttp import WSMsgType

from tests.support.programs import eventually
from tests.support.redis_topologies import RedisServer


async def test_a_websocket_passes_nothing_once_the_lease_has_lapsed(
    start_gateway, provider, app, visit, http, tmp_path
):
    with RedisServer(tmp_path) as redis:
        routes = [{"path": "/ui", "upstream": app.url}]
        gateway = await start_gateway(
            store=redis.settings, providers=[provider.settings()], routes=routes
        )
        await (alice := visit(gateway)).sign_in("/ui")
        socket = await http.ws_connect(f"{gateway.url}/ui", headers=alice.cookie_header)
        await socket.send_str("before")
        assert await socket.receive_str() == "before"

        redis.freeze()
        await eventually(lambda: not gateway.store.is_current)
        await socket.send_str("after")
        assert (await socket.receive()).type in {WSMsgType.CLOSED, WSMsgType.ERROR}
