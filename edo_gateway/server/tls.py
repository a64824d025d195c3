"""The listeners' certificates."""

import ssl
import tempfile

from edo_gateway.config.errors import ConfigError
from edo_gateway.config.files import read_text
from edo_gateway.server.settings import TlsSettings


def server_context(settings: TlsSettings | None) -> ssl.SSLContext | None:
    if settings is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.set_alpn_protocols(["http/1.1"])
    paths = (settings.certificate_file, settings.private_key_file)
    # OpenSSL reads only from a path, and the bytes to use are the ones that `read_text` saw.
    with tempfile.NamedTemporaryFile("w", encoding="utf-8") as bundle:
        print(*map(read_text, paths), sep="\n", file=bundle, flush=True)
        try:
            context.load_cert_chain(bundle.name, password="")
        except ssl.SSLError as error:
            mismatch = error.reason == "KEY_VALUES_MISMATCH"
            cause = "do not belong together" if mismatch else "must be PEM, the key unencrypted"
            raise ConfigError(f"tls: {paths[0]} and {paths[1]} {cause}") from None
    return context
