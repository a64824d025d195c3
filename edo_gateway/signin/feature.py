"""Joins this feature to the pipeline."""

from edo_gateway.feature import Feature, Services
from edo_gateway.signin.settings import RouteOptions, Settings


def build(settings: Settings, services: Services) -> Feature[RouteOptions] | None:
    return None
