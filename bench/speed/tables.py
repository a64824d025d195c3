"""The case of a PostgreSQL user with rights on 10,000 tables."""

import os
import time
from statistics import median
from unittest import mock

from bench.programs import RunFailed
from bench.speed.figures import Figure, Target
from bench.speed.stage import Stage
from edo_gateway.database import auth_user, get_acls
from tests.support.postgres import DATABASE_KEY, PostgresServer

_TABLES = 10_000
_PER_TRANSACTION = 1000
_PASSWORD = "only for the benchmark"


def table_rights(stage: Stage) -> list[Figure]:
    others = {k: v for k, v in os.environ.items() if not k.startswith(("PG", "TSURUGI_"))}
    with mock.patch.dict(os.environ, others, clear=True), PostgresServer() as postgres:
        user = _user_with_tables(postgres)
        os.environ["TSURUGI_CONNECTION_STRING_AUTH"] = postgres.address()
        os.environ["TSURUGI_CONNECTION_STRING"] = postgres.admin_address()
        os.environ["TSURUGI_JWT_SECRET_KEY"] = DATABASE_KEY
        token = auth_user(user, _PASSWORD)
        seconds = median(_time_get_acls(token) for _ in range(stage.plan.rounds))
    return [Figure("Rights on 10,000 tables", seconds * 1000, "ms", Target("<", 1000))]


def _user_with_tables(postgres: PostgresServer) -> str:
    """One right on each table is the user's own, and one comes through a role."""
    user: str = postgres.create_user(_PASSWORD)
    postgres.sql(f"CREATE ROLE readers ROLE {user}")
    for first in range(0, _TABLES, _PER_TRANSACTION):
        names = [f"table_{number}" for number in range(first, first + _PER_TRANSACTION)]
        statements = [f"CREATE TABLE {name} (id int)" for name in names]
        statements.append(f"GRANT SELECT ON {', '.join(names)} TO readers")
        statements.append(f"GRANT INSERT ON {', '.join(names)} TO {user}")
        postgres.sql(";".join(statements))
    return user


def _time_get_acls(token: str) -> float:
    began = time.perf_counter()
    tables = get_acls(token)["tables"]
    took = time.perf_counter() - began
    if list(tables.values()) != ["ar"] * _TABLES:
        raise RunFailed(f"get_acls gave {len(tables)} tables, with {set(tables.values())}.")
    return took
