"""The fuzzer's properties, on seeded input."""

import importlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.fuzz import TARGETS


@pytest.fixture(scope="module", params=TARGETS)
def target(request):
    return importlib.import_module(f"bench.fuzz.{request.param}")


def test_the_seeds_hold(target):
    for seed in target.SEEDS:
        target.check(seed)


@settings(max_examples=150)
@given(data=st.data())
def test_a_damaged_seed_holds(target, data):
    damaged = data.draw(st.sampled_from([b"", *target.SEEDS]))
    for word in data.draw(
        st.lists(st.sampled_from(target.WORDS) | st.binary(max_size=2), max_size=6)
    ):
        start = data.draw(st.integers(0, len(damaged)))
        damaged = damaged[:start] + word + damaged[start + data.draw(st.integers(0, 2)) :]
    target.check(damaged)
