"""Talking to OpenID providers and other issuers of JWTs. Nothing here touches the store."""
