"""One kind of error for every mistake that a caller can make."""

from collections.abc import Iterator
from contextlib import contextmanager

from tocsin.errors import UsageError
from tocsin.site.values import SettingError
from tocsin_drivers.errors import InputError


@contextmanager
def as_usage_errors() -> Iterator[None]:
    try:
        yield
    except (InputError, SettingError) as error:
        raise UsageError(str(error)) from None
