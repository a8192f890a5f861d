"""Numbers as people say them."""


def duration(seconds: float) -> str:
    for unit, size, least in (
        ("years", 365 * 86_400, 3),
        ("days", 86_400, 2),
        ("h", 3600, 2),
        ("min", 60, 2),
    ):
        if seconds >= least * size:
            return f"{number(seconds / size)} {unit}"
    return f"{number(seconds)} s"


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def count(how_many: int, noun: str) -> str:
    plural = "" if how_many == 1 else "es" if noun.endswith("ch") else "s"
    return f"{how_many:,} {noun}{plural}"
