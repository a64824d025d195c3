"""`edo-gateway` with invalidation broken, to show that the fault run would notice."""

from unittest.mock import patch

from edo_gateway.cli import main
from edo_gateway.store.changes import Changes

if __name__ == "__main__":
    with patch.object(Changes, "_drop", lambda _self, _keys: None):
        main()
