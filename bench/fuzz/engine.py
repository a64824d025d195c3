"""One parser under atheris: python -m bench.fuzz.engine NAME [libFuzzer's arguments]."""

import importlib
import sys

import atheris

if __name__ == "__main__":
    with atheris.instrument_imports(include=["edo_gateway", "bench", "urllib", "http"]):
        target = importlib.import_module(f"bench.fuzz.{sys.argv[1]}")
    atheris.Setup(sys.argv[1:], target.check)
    atheris.Fuzz()
