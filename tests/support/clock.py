"""A clock that runs like the real one and can be moved."""

import time

import pytest


class MovableClock:
    def __init__(self):
        self._ahead = 0.0

    def __call__(self):
        return time.time() + self._ahead

    def advance(self, seconds):
        self._ahead += seconds


@pytest.fixture
def clock():
    return MovableClock()
