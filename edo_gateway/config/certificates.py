"""TLS contexts from the PEM files that settings name, however those were saved."""

import re
import ssl
import tempfile
from pathlib import Path

from edo_gateway.config.errors import ConfigError
from edo_gateway.config.files import read_text

_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[\sA-Za-z0-9+/=]+-----END CERTIFICATE-----")


def trusting(ca_file: Path | None, setting: str) -> ssl.SSLContext:
    """A client's context that trusts only that file's certificates, or else the system's."""
    if ca_file is None:
        return ssl.create_default_context()
    # The text between certificates may be in any language, but cadata must be ASCII.
    if certificates := _CERTIFICATE.findall(read_text(ca_file)):
        try:
            return ssl.create_default_context(cadata="\n".join(certificates))
        except (ssl.SSLError, TypeError):
            pass
    raise ConfigError(f"{setting}: {ca_file} holds no PEM certificate")


def present(context: ssl.SSLContext, certificate: Path, key: Path | None, setting: str) -> None:
    """Gives the context its own certificate. Without `key`, the key is in the same file."""
    paths = [certificate, key] if key else [certificate]
    # OpenSSL reads only from a path, and the bytes to use are the ones that `read_text` saw.
    with tempfile.NamedTemporaryFile("w", encoding="utf-8") as bundle:
        print(*map(read_text, paths), sep="\n", file=bundle, flush=True)
        try:
            context.load_cert_chain(bundle.name, password="")
        except ssl.SSLError as error:
            mismatch = error.reason == "KEY_VALUES_MISMATCH"
            cause = "do not belong together" if mismatch else "must be PEM, the key unencrypted"
            raise ConfigError(f"{setting}: {certificate} and its key {cause}") from None
