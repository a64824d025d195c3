"""The demo's example users."""

from dataclasses import dataclass


@dataclass(frozen=True)
class User:
    sub: str
    name: str
    groups: tuple[str, ...]
    story: str

    @property
    def claims(self) -> dict[str, object]:
        email = f"{self.sub}@example.org"
        return {"sub": self.sub, "name": self.name, "email": email, "groups": list(self.groups)}


USERS = {
    user.sub: user
    for user in (
        User("alice", "Alice Example", ("admins", "staff"), "An admin: may open every page"),
        User("bob", "Bob Example", ("staff",), "Staff: a rule keeps him off the admin page"),
        User("hanako", "見本 花子", (), "A guest: has no permissions"),
    )
}
