"""The assembly: a gateway built from its settings, and the processes that serve it."""
