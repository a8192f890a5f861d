"""Keeping the daemon's console up, as the site file wants it. Detection does not depend on it."""

from typing import TYPE_CHECKING

from tocsin.console.board import Board
from tocsin.errors import UsageError
from tocsin.site.web import Web
from tocsin.troubles import Troubles, cause

if TYPE_CHECKING:
    from tocsin.console.server import Console


class Front:
    def __init__(self, board: Board, troubles: Troubles) -> None:
        self._board, self._troubles = board, troubles
        self.console: Console | None = None

    def serve(self, settings: Web | None) -> None:
        """Start, move or stop it. After a failure, another call tries again."""
        try:
            token = settings.read_token() if settings else None
            if self.console and (self.console.settings, self.console.token) != (settings, token):
                self.console.close()
                self.console = None
            if settings and not self.console:
                from tocsin.console.server import Console  # a quarter of a second, and 15 MB

                self.console = Console(self._board, settings)
        except (OSError, ValueError, UsageError) as error:
            assert settings is not None
            self._troubles.report("console", f"no console on {settings.listen}: {cause(error)}")
        else:
            self._troubles.clear("console")
