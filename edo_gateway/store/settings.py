"""The `[store]` table."""

import re
from pathlib import Path
from typing import Self

from pydantic import Field, SecretStr, field_validator, model_validator

from edo_gateway.config.section import ConfigPath, Section
from edo_gateway.store.urls import StoreUrl, parse_url


class StoreSettings(Section):
    """Where sessions, keys and all other shared state are kept."""

    url: SecretStr | None = None
    """A redis://, rediss:// (TLS) or unix:// URL; for Sentinel or Cluster it may list several
    hosts, separated by commas. Absent: the gateway runs its own server in `data_dir`."""

    prefix: str = "edo:"
    """Begins every key, so that several deployments can share one Redis."""

    username: str | None = None
    """The Redis ACL user. It overrides one in the URL."""

    password: SecretStr | None = None
    """The Redis password. It overrides one in the URL."""

    ca_file: ConfigPath | None = None
    """PEM certificates to trust for rediss://, in place of the system's."""

    certificate_file: ConfigPath | None = None
    """A PEM client certificate, for a Redis that asks for one."""

    private_key_file: ConfigPath | None = None
    """The key of `certificate_file`, unless that file holds it too."""

    cluster: bool = False
    """Whether the URL names nodes of a Redis Cluster."""

    sentinel_master: str | None = None
    """The name under which Sentinel monitors the master. With it, the URL names the Sentinels."""

    sentinel_username: str | None = None
    """The ACL user on the Sentinels themselves."""

    sentinel_password: SecretStr | None = None
    """The password of the Sentinels themselves."""

    min_replicas: int = Field(default=0, ge=0)
    """A logout, revocation or key change waits for every live replica, and is refused when fewer
    than this many have it."""

    def parsed_url(self) -> StoreUrl | None:
        if self.url is None:
            return None
        return parse_url(self.url.get_secret_value(), 26379 if self.sentinel_master else 6379)

    @field_validator("url")
    @classmethod
    def _readable_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None:
            parse_url(url.get_secret_value())
        return url

    @field_validator("prefix")
    @classmethod
    def _plain_prefix(cls, prefix: str) -> str:
        # Braces would choose a Cluster slot, and wildcards would widen a scan.
        if not re.fullmatch(r"[\w.:/@-]{1,100}", prefix, re.ASCII):
            raise ValueError('use 1 to 100 letters, digits and "_.:/@-", such as "edo:"')
        return prefix

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (url := self.parsed_url()) is not None:
            self._check_topology(url)
            self._check_credentials(url)
            return self
        for name, field in type(self).model_fields.items():
            if name != "prefix" and getattr(self, name) != field.default:
                raise ValueError(f"{name} has no meaning for the embedded store; set url too")
        return self

    def _check_topology(self, url: StoreUrl) -> None:
        several = self.cluster or self.sentinel_master
        if self.cluster and self.sentinel_master:
            raise ValueError("give cluster or sentinel_master, not both")
        if len(url.addresses) > 1 and not several:
            raise ValueError("url lists several hosts; set cluster = true or sentinel_master")
        if several and isinstance(url.addresses[0], Path):
            raise ValueError("Sentinel and Cluster need a redis:// or rediss:// url")
        if self.cluster and url.options.get("db"):
            raise ValueError("a Cluster has only database 0; set prefix to keep deployments apart")
        if (self.sentinel_username or self.sentinel_password) and not self.sentinel_master:
            raise ValueError("sentinel_username and sentinel_password need sentinel_master")

    def _check_credentials(self, url: StoreUrl) -> None:
        if (self.ca_file or self.certificate_file) and not url.tls:
            raise ValueError("ca_file and certificate_file need a url that begins with rediss://")
        if (self.ca_file or self.certificate_file) and any("ssl_" in name for name in url.options):
            raise ValueError("give ssl_ options in url, or ca_file and certificate_file, not both")
        if self.private_key_file and not self.certificate_file:
            raise ValueError("private_key_file needs certificate_file")
