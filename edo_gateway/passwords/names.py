"""Which text reaches PostgreSQL as it is. Other text would be cut short, and so mean another."""

from typing import TypeGuard

LONGEST_NAME = 63
LONGEST_PASSWORD = 1024


def is_sendable(text: object, longest: int) -> TypeGuard[str]:
    """Whether it is UTF-8 of 1 to `longest` bytes, with no NUL."""
    if not isinstance(text, str) or not 0 < len(text) <= longest or "\0" in text:
        return False
    try:
        return len(text.encode()) <= longest
    except UnicodeEncodeError:
        return False


def is_role_name(text: object) -> TypeGuard[str]:
    return is_sendable(text, LONGEST_NAME)
