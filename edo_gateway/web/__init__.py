"""The HTTP request as the stages see it, and the small answers that the gateway gives itself."""
