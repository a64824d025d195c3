from edo_gateway.store import StoreUnavailable


def test_what_is_added_to_a_copy_stays_with_it():
    shared = StoreUnavailable("down")
    own = shared.copy()
    own.headers["Set-Cookie"], own.fields["sign_in_url"], own.retry_url = "a=b", "/a", "/b"
    assert (type(own), own.cause, own.status) == (StoreUnavailable, "down", 503)
    assert (shared.headers, shared.fields, shared.retry_url) == ({"Retry-After": "1"}, {}, None)
