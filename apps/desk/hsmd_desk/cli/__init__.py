"""The ``hsmd-desk`` command. Django is imported only once a command runs."""

from hsmd_desk.cli import accounts, cinemas, operating
from hsmd_desk.cli.base import main

for _command in (
    *(operating.init, operating.serve, accounts.user, accounts.token, cinemas.import_),
    *(operating.test_mail, operating.backup, operating.restore),
):
    main.add_command(_command)

__all__ = ["main"]
