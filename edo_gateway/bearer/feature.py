"""Joins this feature to the pipeline."""

from edo_gateway.bearer.settings import RouteOptions, Settings
from edo_gateway.feature import Feature, Services


def build(settings: Settings, services: Services) -> Feature[RouteOptions] | None:
    return None
