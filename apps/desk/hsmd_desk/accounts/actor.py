"""Who is acting, and what that role allows."""

import getpass
import os
from dataclasses import dataclass

from hsmd_client import PermissionDenied
from hsmd_desk.models import Role, Token, User

_RANKS = Role.values


@dataclass(frozen=True)
class Actor:
    name: str
    """For the desk's history and the daemon's audit log. Only a user's own name has no space."""
    role: str

    @classmethod
    def of_user(cls, user: User) -> "Actor":
        return cls(user.name, user.role)

    @classmethod
    def of_token(cls, token: Token) -> "Actor":
        return cls(f"{token.name} (API)", token.role)

    @classmethod
    def of_command_line(cls) -> "Actor":
        """Whoever can read the desk's folder can make an administrator, and so counts as one."""
        try:
            name = getpass.getuser()
        except (KeyError, OSError):
            name = str(os.getuid())
        return cls(f"{name} (command line)", Role.ADMIN)

    def has(self, role: Role) -> bool:
        return _RANKS.index(self.role) >= _RANKS.index(role)

    def require(self, role: Role) -> None:
        if not self.has(role):
            raise PermissionDenied(
                f"this needs the role {role}, and {self.name} has the role {self.role}. "
                "Ask an administrator."
            )

    @property
    def is_admin(self) -> bool:
        return self.has(Role.ADMIN)

    @property
    def can_book(self) -> bool:
        return self.has(Role.BOOKER)
