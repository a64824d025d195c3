"""Sign-in with a PostgreSQL account."""
