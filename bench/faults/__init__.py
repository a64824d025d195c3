"""Steady signed-in load on two gateways while things around them fail."""
