"""Checking passwords against PostgreSQL, and throttling any check of passwords."""
