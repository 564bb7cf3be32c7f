"""Who is let in, and what each may change."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager

from steadyhand.config.fields import Access
from steadyhand.config.names import Name


class Role(Enum):
    """A role's value is the kinds of name that it may change."""

    VIEWER = ()
    OPERATOR = (Access.OPERATOR,)

    def may_change(self, name: Name) -> bool:
        return name.access in self.value


ANONYMOUS_ROLES = {"none": None, "view": Role.VIEWER, "operate": Role.OPERATOR}


@dataclass
class Person(User):
    """The user of a session. To asyncua each is a plain user, which keeps node management shut."""

    role: UserRole = UserRole.User
    name: str = "anonymous"
    rights: Role = Role.VIEWER


class Users(UserManager):
    """Replaces asyncua's manager, which takes any login and makes `admin` an administrator."""

    def __init__(self, anonymous: Role | None) -> None:
        self._anonymous = anonymous

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> Person | None:
        if username is not None or self._anonymous is None:
            return None
        return Person(rights=self._anonymous)
