"""Keeping the daemon's console up, as the site file wants it. Detection does not depend on it."""

from typing import TYPE_CHECKING

from tocsin.console.status import LatestStatus
from tocsin.errors import UsageError
from tocsin.faults import ActiveFaults, cause
from tocsin.site.web import Web

if TYPE_CHECKING:
    from tocsin.console.control import Submit
    from tocsin.console.server import Console


class ConsoleSupervisor:
    """Owns the console's server, and reports a failure to start it as a fault."""

    def __init__(self, status: LatestStatus, faults: ActiveFaults, submit: "Submit") -> None:
        self._status, self._faults, self._submit = status, faults, submit
        self.console: Console | None = None

    def serve(self, settings: Web | None) -> None:
        """Start, move or stop it. After a failure, another call tries again."""
        try:
            wanted = settings and (settings, settings.read_token(), settings.read_control_token())
            if (old := self.console) and (old.settings, old.token, old.control_token) != wanted:
                old.close()
                self.console = None
            if settings and not self.console:
                # Imported only when wanted, since it takes a quarter of a second and 15 MB.
                from tocsin.console.server import Console

                self.console = Console(self._status, settings, self._submit)
        except (OSError, ValueError, UsageError) as error:
            assert settings is not None
            self._faults.report("console", f"no console on {settings.listen}: {cause(error)}")
        else:
            self._faults.clear("console")
