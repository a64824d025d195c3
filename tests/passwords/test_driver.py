"""psycopg's other builds, and a driver that cannot work."""

import ctypes.util
import subprocess
import sys

import pytest
from psycopg import pq

from edo_gateway.config.errors import ConfigError
from edo_gateway.passwords import libpq
from edo_gateway.passwords.driver import postgres_for
from edo_gateway.passwords.settings import DatabaseSettings
from tests.support.postgres import DATABASE_KEY
from tests.support.programs import unavailable

PROGRAM = """
import sys
from edo_gateway.database import *

for user, password in zip(sys.argv[1::2], sys.argv[2::2]):
    try:
        print(*get_acls(auth_user(user, password)))
    except (AuthenticationFailed, ConfigError) as error:
        print(type(error).__name__)
"""


@pytest.fixture
def outcomes_with(postgres, monkeypatch):
    monkeypatch.setenv("TSURUGI_CONNECTION_STRING_AUTH", postgres.address())
    monkeypatch.setenv("TSURUGI_CONNECTION_STRING", postgres.admin_address())
    monkeypatch.setenv("TSURUGI_JWT_SECRET_KEY", DATABASE_KEY)

    def run(build, *credentials):
        monkeypatch.setenv("PSYCOPG_IMPL", build)
        command = [sys.executable, "-c", PROGRAM, *credentials]
        return subprocess.check_output(command, text=True).split()

    return run


def test_the_pure_python_build_with_the_systems_libpq(postgres, outcomes_with):
    if not ctypes.util.find_library("pq"):
        unavailable("the system has no libpq")
    user = postgres.create_user("right")
    postgres.create_trusted_user()
    outcomes = outcomes_with("python", user, "right", user, "wrong", "trusted_user", "anything")
    assert outcomes == ["tables", "AuthenticationFailed", "DatabaseMisconfigured"]


def test_a_build_that_cannot_be_loaded(outcomes_with):
    assert outcomes_with("absent", "alice", "right") == ["ConfigError"]


@pytest.mark.parametrize("fault", ["no file", "no function", "another version"])
def test_a_libpq_that_cannot_be_reached_stops_the_start(postgres, monkeypatch, tmp_path, fault):
    if fault == "another version":
        monkeypatch.setattr(pq, "version", lambda: 1)
    else:
        path = str(tmp_path / "gone") if fault == "no file" else ctypes.util.find_library("c")
        monkeypatch.setattr(pq, "__impl__", "python")
        monkeypatch.setattr(libpq, "find_libpq_full_path", lambda: path)
    libpq.library.cache_clear()
    with pytest.raises(ConfigError, match="cannot be reached"):
        postgres_for(DatabaseSettings(**postgres.settings()))
