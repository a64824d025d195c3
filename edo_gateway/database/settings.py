"""This feature's settings, on routes and at the top level."""

from collections.abc import Sequence

from edo_gateway.config.route import RouteBase
from edo_gateway.passwords.settings import PasswordSettings


class RouteOptions(RouteBase):
    pass


class Settings(PasswordSettings):
    routes: Sequence[RouteOptions] = ()
