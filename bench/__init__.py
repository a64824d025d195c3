"""Measurements and long runs that are not part of the tests."""
