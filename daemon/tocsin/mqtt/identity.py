"""The daemon's client id, and what to do when somebody else has the same."""

import asyncio
import secrets

from tocsin.faults import ActiveFaults
from tocsin_drivers.logs import log

# Two clients with one id push each other off the broker at every retry, which is within 2 s.
_BRIEF_S = 5.0
_BRIEF_CONNECTIONS = 4  # in a row, which a broker that merely restarts does not cause


class ClientId:
    """The id is the same after a restart, so the old connection's will cannot follow `online`.

    But a copy of the machine has it too. The two daemons would then never be connected together,
    and so never hear each other's heartbeat. One that keeps being pushed off takes a new id.
    """

    def __init__(self, derived: str, faults: ActiveFaults) -> None:
        self._derived, self._faults = derived, faults
        self._brief = 0
        self.stated: str | None = None  # by the site file, and so never changed

    def current(self) -> str:
        return self.stated or self._derived

    def forget_fault(self) -> None:
        self._brief = 0
        self._faults.forget("client_id")

    async def watch_connection(self) -> None:
        """Run for as long as one connection lasts."""
        try:
            self._brief += 1
            await asyncio.sleep(_BRIEF_S)
            self._brief = 0
            self._faults.clear("client_id")
            await asyncio.Future()
        finally:
            if self._brief >= _BRIEF_CONNECTIONS:
                self._on_repeated_loss()

    def _on_repeated_loss(self) -> None:
        if self.stated:
            self._faults.report(
                "client_id",
                f"the broker keeps closing the connection; if another daemon has the client_id "
                f"{self.stated!r}, give each its own, and its own site name",
            )
        else:
            self._brief, self._derived = 0, f"tocsin-{secrets.token_hex(8)}"
            log.warning("the broker keeps closing the connection; trying another client id")
