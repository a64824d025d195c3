"""Telling the operator why the store fails, without a line for every refused request."""

import math
from time import monotonic
from typing import Any

from edo_gateway.store.errors import StoreUnavailable

_QUIET_FOR = 10.0


class OutageLog:
    def __init__(self) -> None:
        self._is_down = False
        self._quiet_until = self._crash_quiet_until = -math.inf

    def crashed(self) -> None:
        if monotonic() >= self._crash_quiet_until:
            self._crash_quiet_until = monotonic() + _QUIET_FOR
            _logger().exception("store_task_failed")

    def __enter__(self) -> None:
        """A refusal does not tell its cause to the caller, so this is how the operator hears it."""

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, StoreUnavailable):
            self._failed(error.cause)

    def began(self, cause: str) -> None:
        self._is_down = True
        self._failed(cause)

    def ended(self) -> None:
        if self._is_down:
            self._is_down = False
            self._quiet_until = -math.inf
            _logger().info("store_recovered")

    def _failed(self, cause: str) -> None:
        if monotonic() >= self._quiet_until:
            self._quiet_until = monotonic() + _QUIET_FOR
            _logger().warning("store_unavailable", cause=cause)


def _logger() -> Any:
    import structlog  # slow to import, and every command imports this package for its settings

    return structlog.get_logger()
