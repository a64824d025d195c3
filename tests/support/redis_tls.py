"""What a Redis that takes only TLS, client certificates and an ACL user needs, on both sides."""

import ssl
import subprocess

from tests.support.programs import need_program

ACL_RULES = "+@all -@dangerous +info +cluster|slots"
"""As docs/store.md gives them."""
PASSWORD = "p@ss/w:rd%20#?"


class Secured:
    """One certificate for 127.0.0.1, under an authority of its own, serves servers and clients."""

    def __init__(self, folder):
        self.ca, self.certificate, self.key = (folder / n for n in ("ca.pem", "tls.pem", "tls.key"))
        ca_key = folder / "ca.key"
        _issue(self.ca, ca_key, "/CN=Test CA", "-addext", "keyUsage=critical,keyCertSign")
        _issue(
            *(self.certificate, self.key, "/CN=Redis", "-CA", self.ca, "-CAkey", ca_key),
            *("-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"),
        )
        self.settings = {
            "username": "edo",
            "password": PASSWORD,
            "ca_file": str(self.ca),
            "certificate_file": str(self.certificate),
            "private_key_file": str(self.key),
        }

    def config(self, port, sentinel):
        return [
            "port 0",
            f"tls-port {port}",
            f'tls-ca-cert-file "{self.ca}"',
            f'tls-cert-file "{self.certificate}"',
            f'tls-key-file "{self.key}"',
            "tls-replication yes",
            "tls-cluster yes",
            "user asker on >asks +sentinel|master +sentinel|get-master-addr-by-name"
            if sentinel
            else f"user edo on >{PASSWORD} ~test-* {ACL_RULES}",
        ]

    def wrap(self, connection):
        context = ssl.create_default_context(cafile=self.ca)
        context.load_cert_chain(self.certificate, self.key)
        return context.wrap_socket(connection, server_hostname="127.0.0.1")


def _issue(certificate, key, subject, *options):
    command = [need_program("openssl"), "req", "-x509", "-nodes", "-days", "2", "-subj", subject]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-keyout", key, "-out", certificate, *options]
    subprocess.run(command, check=True, capture_output=True)
