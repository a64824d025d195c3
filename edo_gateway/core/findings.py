"""What `edo-gateway check` learns about one part of a deployment."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    level: Literal["ok", "warning", "error"]
    subject: str
    """What was looked at: "store", "provider main", "route /ui"."""
    message: str
    """Read after the subject, so it has no capital and no full stop, unless it quotes an error."""
