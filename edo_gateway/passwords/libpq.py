"""Blocking calls to libpq that end at a deadline, even when the server is frozen.

One of libpq's functions is called directly, on psycopg's connection: psycopg cannot ask for the
SQLSTATE of a refused connection, which is the only part that does not depend on the server's
language.
"""

import contextlib
import ctypes
import re
import select
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from functools import cache

from psycopg import Error, pq
from psycopg.conninfo import conninfo_attempts
from psycopg.pq.abc import PGconn
from psycopg.pq.misc import find_libpq_full_path

from edo_gateway.config.errors import ConfigError
from edo_gateway.passwords.errors import DatabaseUnavailable

Parameters = Mapping[str, str]

_ONLY_SQLSTATE = 3  # PQERRORS_SQLSTATE; it also keeps the user's name out of the text
_SQLSTATE = re.compile(r":  ([0-9A-Z]{5})$", re.MULTILINE)
_MEANINGS = {
    "28000": "pg_hba.conf or the role does not allow the connection",
    "28P01": "the password is wrong",
    "3D000": "the database does not exist",
    "42501": "a privilege is missing",
    "53300": "the server has no free connection",
    "57014": "the query took too long",
    "57P03": "the server is starting or stopping",
}
_FIRST_WITH_REQUIRE_AUTH = 16_00_00
_TOO_SLOW = "the database did not answer in time"


class Rejected(DatabaseUnavailable):
    """libpq reported an error. `states` has one for each try: with TLS, then perhaps without."""

    def __init__(self, connection: PGconn, report: bytes) -> None:
        text = report.decode(errors="replace")
        self.states = set(_SQLSTATE.findall(text))
        # libpq remembers only the last try, which `hostssl` turns away unasked.
        self.asked_for_password = connection.used_password or "28P01" in self.states
        meanings = [f"({_MEANINGS[state]})" for state in sorted(self.states & _MEANINGS.keys())]
        super().__init__(" ".join([*text.split(), *meanings]))

    @property
    def is_about_the_user(self) -> bool:
        refusals = {"28000", "42501"}
        if self.asked_for_password:
            refusals.add("08P01")  # a pooler's code for a wrong password, which must be throttled
        return "28P01" in self.states or bool(self.states and self.states <= refusals)


def knows_require_auth() -> bool:
    return pq.version() >= _FIRST_WITH_REQUIRE_AUTH


def effective(parameters: Parameters) -> dict[str, str]:
    """The parameters as libpq completes them from a service file and the PG* variables."""
    # libpq gathers them all, and then stops at the invalid mode before it opens a socket.
    connection = pq.PGconn.connect_start(_conninfo({**parameters, "sslmode": "-"}))
    options = connection.info
    connection.finish()
    return {o.keyword.decode(): o.val.decode(errors="replace") for o in options if o.val}


@contextlib.contextmanager
def connected(parameters: Parameters, deadline: float) -> Iterator[PGconn]:
    connection = _first_to_answer(parameters, deadline)
    try:
        yield connection
    except Error as error:
        raise DatabaseUnavailable(" ".join(str(error).split())) from None
    finally:
        connection.finish()


def run(connection: PGconn, sql: str, arguments: Sequence[str], deadline: float) -> bytes | None:
    """The first value that the last statement returns."""
    connection.nonblocking = 1
    if arguments:
        connection.send_query_params(sql.encode(), [argument.encode() for argument in arguments])
    else:
        connection.send_query(sql.encode())
    while connection.flush():
        _wait(connection, select.POLLOUT, deadline)
    value = None
    while True:
        while connection.is_busy():
            _wait(connection, select.POLLIN, deadline)
            connection.consume_input()
        if (result := connection.get_result()) is None:
            return value
        if result.status == pq.ExecStatus.FATAL_ERROR:
            raise Rejected(connection, result.error_message)
        value = result.get_value(0, 0) if result.ntuples else None


def _first_to_answer(parameters: Parameters, deadline: float) -> PGconn:
    """Each host has a share of the time. One that refuses the user speaks for them all."""
    try:
        hosts = conninfo_attempts(parameters)
    except (Error, UnicodeError) as error:
        raise DatabaseUnavailable(str(error)) from None
    causes = []
    for tried, host in enumerate(hosts):
        now = time.monotonic()
        try:
            return _connect(host, now + (deadline - now) / (len(hosts) - tried))
        except DatabaseUnavailable as error:
            if isinstance(error, Rejected) and error.is_about_the_user:
                raise
            causes.append(error.cause)
    raise DatabaseUnavailable("; ".join(causes))


def _connect(parameters: Mapping[str, object], deadline: float) -> PGconn:
    if time.monotonic() >= deadline:
        raise DatabaseUnavailable(_TOO_SLOW)
    connection = pq.PGconn.connect_start(_conninfo(parameters))
    try:
        library().PQsetErrorVerbosity(ctypes.c_void_p(connection.pgconn_ptr), _ONLY_SQLSTATE)
        step: int = pq.PollingStatus.WRITING
        while step != pq.PollingStatus.OK:
            if connection.status == pq.ConnStatus.BAD:
                raise Rejected(connection, connection.error_message)
            reading = step == pq.PollingStatus.READING
            _wait(connection, select.POLLIN if reading else select.POLLOUT, deadline)
            step = connection.connect_poll()
    except BaseException:
        connection.finish()
        raise
    return connection


def _wait(connection: PGconn, event: int, deadline: float) -> None:
    poller = select.poll()
    poller.register(connection.socket, event)
    left = deadline - time.monotonic()
    if left <= 0 or not poller.poll(left * 1000):
        raise DatabaseUnavailable(_TOO_SLOW)


def _conninfo(parameters: Mapping[str, object]) -> bytes:
    """Every value is quoted, so that none can end early and begin another parameter."""
    escaped = {key: re.sub(r"(['\\])", r"\\\1", str(value)) for key, value in parameters.items()}
    return " ".join(f"{key}='{value}'" for key, value in escaped.items()).encode()


@cache
def library() -> ctypes.CDLL:
    """The very libpq that psycopg uses: a compiled module also finds its libraries' symbols."""
    compiled = pq.__impl__ != "python"
    path = sys.modules[pq.PGconn.__module__].__file__ if compiled else find_libpq_full_path()
    with contextlib.suppress(OSError, AttributeError):
        found = ctypes.CDLL(path)
        # Another version's function would write to the wrong place in the connection.
        if hasattr(found, "PQsetErrorVerbosity") and found.PQlibVersion() == pq.version():
            return found
    raise ConfigError(
        f"The libpq of psycopg's {pq.__impl__} build cannot be reached, so a wrong password could "
        'not be told from an outage. Run: pip install "psycopg[binary]"'
    )
