"""Forwarding the requests of one route: choose an upstream, send, and relay the reply."""

from collections.abc import Awaitable, Sequence

import structlog
from aiohttp import HttpVersion11, web

from edo_gateway.core.refusal import Refusal
from edo_gateway.proxy.balance import SAFE_METHODS, Tries, in_order
from edo_gateway.proxy.client import dated, end_of_head, send_head, sent
from edo_gateway.proxy.connection import Connection
from edo_gateway.proxy.edits import Edit
from edo_gateway.proxy.failures import Failure, Fault
from edo_gateway.proxy.headers import HeaderKinds
from edo_gateway.proxy.outbox import Outbox
from edo_gateway.proxy.pool import Pool
from edo_gateway.proxy.prefixes import redirect_from_bare_prefix, under_prefix
from edo_gateway.proxy.requests import USUAL_METHODS, Outgoing, RequestWriter
from edo_gateway.proxy.settings import RouteOptions
from edo_gateway.proxy.streams import Stream, UntilEnded
from edo_gateway.proxy.uploads import Upload
from edo_gateway.web.call import Call


class Forwarder:
    def __init__(
        self, route: RouteOptions, pools: Sequence[Pool], kinds: HeaderKinds, outbox: Outbox
    ) -> None:
        self.route = route
        self.pools = list(pools)
        self.draining = False
        self._writer = RequestWriter(route, kinds)
        self._outbox = outbox
        self._rewrites = route.rewrite_prefix and route.path != "/"
        self._room = route.max_in_flight
        self._idle_timeout = route.idle_timeout

    async def forward(
        self,
        call: Call,
        identity_lines: bytes,
        until_ended: UntilEnded | None,
        edit: Edit | None = None,
    ) -> web.StreamResponse:
        outgoing = self._writer.write(call, identity_lines)
        if outgoing.ends_here:
            allow = f"Allow: {USUAL_METHODS}\r\n".encode()
            return await send_head(self._outbox, call.request, 200, allow, self.draining)
        if self._rewrites and (to_slash := redirect_from_bare_prefix(call)) is not None:
            return to_slash
        if not self._room:
            message = f"This route is at its limit of open requests ({self.route.max_in_flight})."
            raise Refusal(503, "upstream_busy", message, headers={"Retry-After": "1"})
        upload = Upload(call, outgoing) if outgoing.length or outgoing.chunked else None
        order = self.pools if len(self.pools) == 1 else self._balanced()
        is_safe = call.method in SAFE_METHODS and not call.replay
        pool, tries = order[0], None
        pooled = pool.take(is_safe)
        self._room -= 1
        self._outbox.requests += 1
        try:
            while True:
                try:
                    connection = pooled or await pool.connect(self.route.connect_timeout)
                    return await self._exchange(
                        call, outgoing, upload, pool, connection, until_ended, edit
                    )
                except Failure as failure:
                    tries = tries or Tries(order, is_safe)
                    again = tries.move_on(failure, pooled is not None)
                    if not again or (upload and not upload.can_restart):
                        _log(call, pool, failure)
                        raise failure.refusal() from None
                    if not pooled:
                        _log(call, pool, failure)
                    pool = tries.pool
                    pooled = pool.take(tries.repeats > 0) if tries.reuse else None
        finally:
            self._room += 1
            self._outbox.requests -= 1

    def _balanced(self) -> list[Pool]:
        for pool in self.pools:
            if pool.down:
                pool.probe(self.route.connect_timeout)
        return in_order(self.pools)

    async def _exchange(  # noqa: C901 - a coroutine for a part of it would cost every request
        self,
        call: Call,
        outgoing: Outgoing,
        upload: Upload | None,
        pool: Pool,
        connection: Connection,
        until_ended: UntilEnded | None,
        edit: Edit | None,
    ) -> web.StreamResponse:
        """One try on one connection. It raises `Failure` only while the client has had no head."""
        request, reply, reusable = call.request, connection.reply, False
        try:
            connection.begin(self._idle_timeout, call.method == "HEAD", outgoing.websocket)
            if upload:
                upload.start(connection, outgoing.head(pool.address), self._outbox)
            else:
                self._outbox.send(connection, outgoing.head(pool.address))
            while not reply.status:
                await _more_of_head(connection, upload)
                if reply.interim or not reply.status:
                    _pass_interim(request, connection)
            client = request.transport
            if client is None or client.is_closing():
                return sent(reply.status, False)
            reply.head = dated(reply.head)
            if self._rewrites:
                reply.head = under_prefix(reply.head, call, pool.address)
            # Closing tells the client to stop a body that the app turned down (RFC 9112, 9.5).
            turned_down = reply.status >= 300 and upload and not upload.finished
            keep_alive = request.keep_alive and not (self.draining or turned_down)
            edit_body = edit(reply) if edit else None
            if reply.done and reply.sized and not edit_body:
                whole = reply.head + end_of_head(request, keep_alive) + connection.take()
                self._outbox.send(client, whole)
                response: web.StreamResponse = sent(reply.status, keep_alive)
            else:
                stream = Stream(call, client, connection, self.route.stream_idle_timeout, edit_body)
                response = await stream.relay(keep_alive, until_ended)
                if not stream.complete:
                    return response
            if upload is None or upload.finished:
                reusable = reply.reusable and not outgoing.one_off
            elif not turned_down:
                await upload.finish(connection)  # an app may say yes first and read afterwards
            return response
        finally:
            pool.release(connection, reusable)
            if upload:
                await upload.stop()


def _more_of_head(connection: Connection, upload: Upload | None) -> Awaitable[None]:
    if failure := connection.failure:
        if failure.fault is Fault.TIMEOUT and upload and upload.awaits_client:
            raise Failure(Fault.CLIENT_STALLED, str(failure))
        raise failure
    return connection.arrival()


def _pass_interim(request: web.BaseRequest, connection: Connection) -> None:
    """HTTP/1.0 has no 1xx (RFC 9110, 15.2), and a client that is behind can do without them."""
    interim, client = connection.reply.interim, request.transport
    if client and request.version == HttpVersion11 and not request.protocol.writing_paused:
        client.write(b"".join(interim))
    interim.clear()
    if not connection.reply.status:
        connection.take()  # there is no body yet, but this lets reading go on


def _log(call: Call, pool: Pool, failure: Failure) -> None:
    structlog.get_logger().warning(
        "forwarding_failed",
        request_id=call.id,
        upstream=pool.address.url,
        reason=failure.reason,
        cause=str(failure),
    )
