"""The pages that the gateway shows, in English and Japanese."""

from edo_gateway.pages.rendering import Pages

__all__ = ["Pages"]
