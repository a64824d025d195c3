"""A real PostgreSQL with SCRAM, on a loopback port of its own and with no Unix socket."""

import contextlib
import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from tests.support.programs import free_port, need_program, unavailable

ADMIN = "admin"
ADMIN_PASSWORD = "the administrator's password"
DATABASE_KEY = "a key that signs database tokens in tests"

# Three names are let in, or turned away, without being asked for a password.
_HBA = """
host all trusted_user,trusted_ghost 127.0.0.1/32 trust
host all rejected_user 127.0.0.1/32 reject
host all all 127.0.0.1/32 scram-sha-256
"""
_SETTINGS = {
    "listen_addresses": "127.0.0.1",
    "unix_socket_directories": "",
    "fsync": "off",
    "autovacuum": "off",
    "shared_buffers": "16MB",
    "max_locks_per_transaction": "256",
    "password_encryption": "scram-sha-256",
}


def _binaries():
    installed = sorted(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3])
    )
    return (installed[-1] if installed else Path(need_program("initdb")).resolve()).parent


def _ordinary_user():
    """Options for a subprocess. PostgreSQL will not run as root."""
    if os.geteuid() != 0:
        return {}
    for name in ("postgres", "nobody"):
        with contextlib.suppress(KeyError):
            entry = pwd.getpwnam(name)
            return {"user": entry.pw_uid, "group": entry.pw_gid, "extra_groups": []}
    return unavailable("there is no user to run PostgreSQL as")


class PostgresServer:
    """A context manager. It has the database `tsurugi` and the superuser `admin`.

    With a `certificate`, it takes only TLS.
    """

    def __init__(self, environment=None, certificate=None, **settings):
        self._certificate = certificate
        self.port = free_port()
        self._settings = {**_SETTINGS, "port": self.port, **settings}
        self._environment = {"LC_ALL": "C", **(environment or {})}

    def __enter__(self):
        binaries, user = _binaries(), _ordinary_user()
        with contextlib.ExitStack() as stack:
            # Not under pytest's folder, which only its owner may enter.
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="edo-postgres-")))
            (folder / "password").write_text(ADMIN_PASSWORD)
            if user:
                for path in (folder, folder / "password"):
                    shutil.chown(path, user["user"], user["group"])
            options = {"cwd": folder, "env": self._environment, **user}
            initdb = f"-D data -U {ADMIN} --pwfile password -A scram-sha-256 -E UTF8 --no-locale -N"
            command = [binaries / "initdb", *initdb.split()]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **options)
            (folder / "data/pg_hba.conf").write_text(_HBA)
            if self._certificate:
                self._require_tls(folder / "data", user)
            self.log = folder / "log"
            flags = [f"--{name}={value}" for name, value in self._settings.items()]
            self.process = subprocess.Popen(
                [binaries / "postgres", "-D", "data", *flags],
                stderr=stack.enter_context(self.log.open("w")),
                **options,
            )
            stack.callback(self._stop)
            self._create_first_database()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def address(self, database="tsurugi"):
        return f"host=127.0.0.1 port={self.port} dbname={database}"

    def admin_address(self, database="tsurugi"):
        password = ADMIN_PASSWORD.replace("'", r"\'")
        return f"{self.address(database)} user={ADMIN} password='{password}'"

    def settings(self, database="tsurugi", **changes):
        """A `[database]` table."""
        return {
            "auth_connection_string": self.address(database),
            "connection_string": self.admin_address(database),
            "secret_key": DATABASE_KEY,
            "timeout": 30,
            **changes,
        }

    def sql(self, statements, database="tsurugi"):
        """Runs statements as `admin`, and returns the rows of the first, if it has any."""
        import psycopg

        with psycopg.connect(self.admin_address(database), autocommit=True) as connection:
            cursor = connection.execute(statements)
            return cursor.fetchall() if cursor.description else None

    def create_user(self, password, name=None, options=""):
        """Returns its name: unless one is given, a name that no other test has."""
        name = name or f"user_{secrets.token_hex(5)}"
        literal = password.replace("'", "''")
        self.sql(f"CREATE USER {quoted(name)} PASSWORD '{literal}' {options}")
        return name

    def create_trusted_user(self):
        if not self.sql("SELECT 1 FROM pg_roles WHERE rolname = 'trusted_user'"):
            self.create_user("right", name="trusted_user")

    @contextlib.contextmanager
    def frozen(self):
        """New connections are accepted by the kernel, and never answered."""
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def _require_tls(self, data, user):
        self._settings["ssl"] = "on"
        (data / "pg_hba.conf").write_text(_HBA.replace("host ", "hostssl "))
        shutil.copy(self._certificate.certificate_file, data / "server.crt")
        shutil.copy(self._certificate.private_key_file, data / "server.key")
        (data / "server.key").chmod(0o600)
        if user:
            for name in ("server.crt", "server.key"):
                shutil.chown(data / name, user["user"], user["group"])

    def _create_first_database(self):
        import psycopg

        deadline = time.monotonic() + 60
        while True:
            with contextlib.suppress(psycopg.OperationalError):
                return self.sql("CREATE DATABASE tsurugi", "postgres")
            assert self.process.poll() is None, self.log.read_text()
            assert time.monotonic() < deadline, "PostgreSQL did not start"
            time.sleep(0.03)

    def _stop(self):
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait()


def quoted(identifier):
    return '"' + identifier.replace('"', '""') + '"'


@pytest.fixture(scope="session")
def postgres_server():
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("PG", "TSURUGI_"))]:
            patch.delenv(name)
        with PostgresServer() as server:
            yield server


@pytest.fixture
def postgres(postgres_server, monkeypatch):
    """The session's server. libpq's defaults lead to it too, and never to the machine's own."""
    monkeypatch.setenv("PGHOST", "127.0.0.1")
    monkeypatch.setenv("PGPORT", str(postgres_server.port))
    return postgres_server
