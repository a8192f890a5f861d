"""The `[archive]` table."""

from typing import Annotated

from pydantic import Field

from tocsin.site.values import Settings, Size


class ArchiveSettings(Settings):
    """What each place heard in each second is kept in the state folder, within `quota`."""

    quota: Size = 2 * 10**9
    """The most that the archive takes of the disk."""
    enabled: Annotated[bool, Field(strict=True)] = True
    """Whether to keep one."""
