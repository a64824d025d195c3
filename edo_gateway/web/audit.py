"""The audit log: sign-ins, logouts, denials and changes to keys."""

import structlog

from edo_gateway.web.call import Call

AUDIT_LOG = "audit"


def audit(event: str, call: Call | None = None, **fields: object) -> None:
    """Records who did what. No field may hold a token, code, secret, password or session id."""
    if call is not None:
        caller = {"iss": call.identity.iss, "sub": call.identity.sub} if call.identity else {}
        fields = {"request_id": call.id, "address": call.client_address, **caller, **fields}
    structlog.get_logger().info(event, log=AUDIT_LOG, **fields)
