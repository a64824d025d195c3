"""`edo-gateway demo`: a provider that lets anyone in, and an app to guard. Loopback only.

Only the `demo` command imports this package. It lies above the server in the layers, so no setting
of `serve` can reach it.
"""
