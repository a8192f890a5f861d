"""Who a command is from. Every door leads through here to the command processor."""

import asyncio
import contextlib
import math
import time
from pathlib import Path

from tocsin.errors import UsageError
from tocsin.events import Door, Payload
from tocsin.faults import ActiveFaults, cause
from tocsin.operation.commands import one_line
from tocsin.operation.processor import CommandProcessor
from tocsin.state.documents import Document, StoredDocument
from tocsin.state.obeyed import Obeyed
from tocsin.state.operators import has_roster, is_pin, read_roster
from tocsin_drivers.errors import InputError

# After so many wrong PINs in a row, each further try must wait twice as long, up to a limit.
# Half of all PINs of four digits then take seven weeks, and `troubles` says so meanwhile.
_FREE_TRIES, _FIRST_WAIT_S, _LONGEST_WAIT_S = 5, 30.0, 900.0
_DISK_S = 3.0  # a disk that takes longer must not keep somebody from disarming


class _Guesses(Document):
    """It is stored, so that a restart gives no fresh tries."""

    wrong: int = 0


class Denied(UsageError):
    """The sender has not shown who they are."""


class Authenticator:
    """The operators are read for each command, so that a change to them holds at once."""

    def __init__(self, state_dir: Path, processor: CommandProcessor, faults: ActiveFaults) -> None:
        self._state_dir, self._processor, self._faults = state_dir, processor, faults
        self._obeyed = Obeyed(state_dir)
        self._guesses = StoredDocument(_Guesses, state_dir / "guesses.json", faults)
        self._guessed_s = time.monotonic()
        self._guessing = asyncio.Lock()

    async def submit(self, fields: dict[str, object], door: Door) -> Payload:
        """As the processor's. The answer is `denied` if the sender's `code` was not accepted."""
        try:
            by = await self._who(fields := dict(fields), door)
            if fields == {"action": "unlock"}:
                return {"ok": True, "text": "", "by": by}
            if door == "console" and fields.get("action") == "cost":
                return await self._processor.cost(fields.get("id"))
            if door == "mqtt":
                await self._only_once(fields)
                del fields["time"]
        except (UsageError, InputError) as error:
            return {"ok": False, "text": str(error), "denied": isinstance(error, Denied)}
        return await self._processor.submit(fields, door, by)

    async def _who(self, fields: dict[str, object], door: Door) -> str:
        if door == "command":  # only the daemon's own user and root reach it, so their word is good
            with contextlib.suppress(ValueError):
                return one_line(str(fields.pop("by", door)))
        if (code := fields.pop("code", None)) is not None:
            return await self._identify(str(code))
        if door == "mqtt" and has_roster(self._state_dir):
            raise Denied("this site has operators, so a command needs a PIN or token as its code")
        return door  # the console has checked its control token, and the broker its ACL

    async def _identify(self, code: str) -> str:
        roster = await asyncio.to_thread(read_roster, self._state_dir)
        if is_pin(code) and any(each.kind == "pin" for each in roster.operators.values()):
            async with self._guessing:
                self._require_patience()
                name = await asyncio.to_thread(roster.name_of, code)
                self._count(wrong=name is None)
        else:
            name = None if is_pin(code) else roster.name_of(code)
        if name is None:
            raise Denied("that is not the control token, nor an operator's PIN or token")
        return name

    def _require_patience(self) -> None:
        if (beyond := self._guesses.content.wrong - _FREE_TRIES) < 0:
            return
        wait_s = min(_FIRST_WAIT_S * 2 ** min(beyond, 10), _LONGEST_WAIT_S)
        if (left_s := self._guessed_s + wait_s - time.monotonic()) > 0:
            raise Denied(f"too many wrong PINs; wait {math.ceil(left_s)} s, or use a token")

    def _count(self, *, wrong: bool) -> None:
        guesses, self._guessed_s = self._guesses.content, time.monotonic()
        guesses.wrong = guesses.wrong + 1 if wrong else 0
        self._guesses.save()
        if guesses.wrong >= _FREE_TRIES:
            self._faults.report("guesses", "somebody may be guessing PINs, so each try must wait")
        else:
            self._faults.clear("guesses")

    async def _only_once(self, fields: dict[str, object]) -> None:
        if not self._obeyed.add(fields):
            raise UsageError("the command has come before")
        try:
            await asyncio.wait_for(asyncio.to_thread(self._obeyed.store), _DISK_S)
        except OSError as error:  # which includes a time-out
            self._faults.report("obeyed", f"cannot write {self._obeyed.path}: {cause(error)}")
        else:
            self._faults.clear("obeyed")
