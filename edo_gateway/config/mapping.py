"""The settings by which an issuer's claims become `permissions` and `org`."""

from typing import Any, Self

from pydantic import model_validator

from edo_gateway.config.section import Section
from edo_gateway.core.claims import GATEWAY_CLAIMS, claim_values, find_claim, granted, without
from edo_gateway.core.identity import Claims


class ClaimMapping(Section):
    permissions_claim: str | None = None
    """The claim whose values become the caller's `permissions`. A dotted path reaches inside."""

    permissions_map: dict[str, list[str]] | None = None
    """Gives each value of `permissions_claim` its permissions. Values not listed give none."""

    org_claim: str | None = None
    """The claim that names the caller's organisation."""

    @model_validator(mode="after")
    def _map_needs_a_claim(self) -> Self:
        if self.permissions_map is not None and self.permissions_claim is None:
            raise ValueError("permissions_map needs permissions_claim, to say which claim it maps")
        return self

    def admit(self, outside: Claims) -> dict[str, Any]:
        """The claims less the gateway's own, with `permissions` and `org` as mapped."""
        claims = without(outside, GATEWAY_CLAIMS)
        if self.permissions_claim:
            values = claim_values(outside, self.permissions_claim)
            claims["permissions"] = granted(values, self.permissions_map)
        if self.org_claim:
            org = find_claim(outside, self.org_claim)
            if isinstance(org, str | int) and not isinstance(org, bool) and org != "":
                claims["org"] = str(org)
        return claims
