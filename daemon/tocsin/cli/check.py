"""`tocsin check`: validate a site file, and say whether it is fit and what it would run."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from tocsin.areas.area_map import AreaMap, known_area_maps
from tocsin.cli.calibrated import assess_calibration, show_statistics
from tocsin.cli.check_outputs import describe_receivers, send_test, send_test_reports
from tocsin.cli.plain import Rows, show, wrapped
from tocsin.engine.runner import Runner
from tocsin.errors import UsageError
from tocsin.formatting import coordinates, stretch
from tocsin.notify.destination import services_of
from tocsin.site.detectors.contact import ContactSettings
from tocsin.site.load import load_site
from tocsin.site.model import Site
from tocsin.site.route.course import Route
from tocsin.site.route.line import Line
from tocsin.site.sources.fibre import ArraySource
from tocsin.state.calibrations import calibration_path, load_calibration
from tocsin.state.unscaled import is_unscaled, require_one_scale
from tocsin_detectors import formatting
from tocsin_drivers.block import Layout
from tocsin_drivers.quoting import describe_names


class _Finding(NamedTuple):
    fit: bool | None  # None if only a recording can tell
    heading: str
    rows: Rows


def check(
    config: Path, notify: bool = False, receivers: bool = False, verbose: bool = False
) -> None:
    site = load_site(config)
    parts = _describe_site(site)  # first, so that nothing is called valid before a refusal
    runners = {name: _calibrated(site, name) for name in site.detectors}
    findings = {name: _judge(site, name, runner) for name, runner in runners.items()}
    print(wrapped(f"The site file is valid. {_headline(site, findings)}", indent=0))
    told = site.mqtt or site.notify or site.receivers or site.web
    if not told and any(source.live for source in site.sources.values()):
        print("Alarms are only printed. To send them on, add an [mqtt] or [notify] table.")
    print()
    for name, runner in runners.items():
        show(findings[name].heading, findings[name].rows)
        print()
        if verbose and runner:
            show_statistics(runner)
    for line in parts:
        depth = len(line) - len(line.lstrip())
        print(wrapped(line.lstrip(), " " * depth, depth + 2))
    if notify:
        send_test(site)
    if receivers:
        send_test_reports(site)


def _describe_site(site: Site) -> list[str]:
    broker = f"{site.mqtt.url}, under tocsin/{site.name}/" if site.mqtt else "standard output only"
    lines = [f"site {site.name}", f"  events: {broker}", f"  state: {site.state_dir}"]
    if site.mqtt:
        lines += _unread(site.mqtt.access, site.mqtt.password_credential)
    if notices := site.notify:
        lines += _unread(notices.read_urls, notices.urls_credential) or [
            f"  notifications: {', '.join(each.name for each in services_of(site))}"
        ]
    if web := site.web:
        lines.append(f"  console: http://{web.listen}/")
        if web.has_control_token:
            lines[-1] += ", which takes commands with its control token"
        lines += _unread(web.read_token, web.token_credential) or _unread(
            web.read_control_token, web.control_token_credential
        )
    if site.captures:
        lines.append(f"  captures: {site.captures_dir}, up to {site.captures.quota / 1e6:,g} MB")
    for name in site.sources:
        lines += _describe_source(site, name)
    for name in site.detectors:
        lines += _describe_detector(site, name)
    for name, area_map in known_area_maps(site).items():
        lines += _describe_area(name, area_map)
    return lines + describe_receivers(site, _unread)


def _unread(read: Callable[[], object], credential: str | None) -> list[str]:
    """Try a secret. If it is a credential, which only the service may be able to read, say so."""
    try:
        read()
    except UsageError as error:
        if not credential:
            raise
        return [f"  not checked: {error}"]
    return []


def _describe_source(site: Site, name: str) -> list[str]:
    source = site.sources[name]
    layout = source.layout()
    channels = (
        formatting.count(layout.channels, "channel") if layout.channels else "the file's channels"
    )
    rate = f"{layout.rate_hz:g} Hz" if layout.rate_hz else "the file's rate"
    lines = [f"source {name}", f"  {source.describe()}: {channels} at {rate}"]
    if isinstance(source, ArraySource) and source.route:
        lines.append(f"  {_describe_route(source.route, known=bool(layout.channels))}")
    require_one_scale(site, name)
    if is_unscaled(site, name):
        lines.append("  read without its dataScale, to suit its stored calibration")
    if not site.detectors_of(name):
        lines.append("  no detector reads it")
    return lines


def _describe_route(route: Route, *, known: bool) -> str:
    """`known` says whether the fibre's length is, so that the route has been checked against it."""
    start, length_m = route.points[0], Line(route.points).length_m
    text = f"route of {length_m:,.0f} m from {coordinates(start.latitude, start.longitude)}"
    ties = formatting.count(len(route.ties), "tie point") if route.ties else "no tie points"
    unchecked = "" if known else "; whether it fits is checked against each recording"
    return f"{text}, with {ties}{unchecked}"


def _describe_detector(site: Site, name: str) -> list[str]:
    detector = site.detectors[name]
    lines = [f"detector {name}", f"  {detector.type} on {detector.source}"]
    if isinstance(detector, ContactSettings):
        lines += _describe_contacts(detector, site.sources[detector.source].layout())
    return lines


def _describe_area(name: str, area_map: AreaMap) -> list[str]:
    area = area_map.settings
    lines = [f"area {name}", f"  places: {', '.join(area_map.places)}"]
    if area_map.absent:
        lines[-1] += "; those of a file are checked against each recording"
    lines += [f"  {mode}: {', '.join(places)}" for mode, places in area.modes.items()]
    if area.entry:
        delay = formatting.duration(area.entry_delay)
        lines.append(f"  entry route, with {delay} to disarm: {', '.join(area.entry)}")
    if siren := area.siren:
        lines.append(f"  siren: {siren.topic}, for up to {formatting.duration(siren.longest)}")
    return lines


def _describe_contacts(settings: ContactSettings, layout: Layout) -> list[str]:
    lines = []
    if layout.channels:
        rest, openings = settings.at_rest(layout), settings.openings(layout)
        for channel in settings.watched(layout).nonzero()[0].tolist():
            kind = "a door or window" if channel in openings else "a motion sensor"
            lines.append(f"  {layout.name(channel)}: {kind}, at rest at {rest[channel]:g}")
    return lines


def _calibrated(site: Site, name: str) -> Runner | None:
    """The detector with its calibration, if that can be told. One that does not fit is an error."""
    settings = site.detectors[name]
    source = site.sources[settings.source]
    layout = source.layout()
    if not (settings.learns and layout.channels):
        return None
    if not calibration_path(site.state_dir, name).exists():
        return None
    runner = Runner(site.name, name, settings, source.with_scales(layout), source.silence_s(layout))
    load_calibration(site.state_dir, runner)
    return runner


def _judge(site: Site, name: str, runner: Runner | None) -> _Finding:
    settings = site.detectors[name]
    source = site.sources[settings.source]
    layout, limit = source.layout(), ("False alarms", f"your limit is {settings.budget}")
    if runner:
        found = assess_calibration(site, runner)
        return _Finding(found.fit, f"{name} is calibrated, and {found.verdict}", found.rows)
    if not settings.learns:
        return _Finding(True, f"{name} needs no calibration", [])
    rows = [limit]
    if ignored := getattr(settings, "ignore_m", None):
        stretches = ", ".join(stretch({"position_m": each}) for each in ignored)
        rows.insert(0, ("Not watched", f"{stretches}: left out by ignore_m"))
    if calibration_path(site.state_dir, name).exists():
        rows.append(("Next", "Try it on a recording with `tocsin replay FILE`."))
        return _Finding(None, f"{name} is calibrated", rows)
    timed = layout.rate_hz or settings.learn or settings.default_learn_s
    learn = formatting.duration(settings.learn_s(layout)) if timed else "1,000 samples"
    how = "while all is quiet" if source.live else "on a quiet recording"
    rows.append(("Next", f"Run `tocsin calibrate` {how}."))
    rows.append(("Next", f"Or let it learn from its first {learn}, which must be quiet."))
    return _Finding(
        False, f"{name} is not calibrated, so it cannot alarm until it has learnt", rows
    )


def _headline(site: Site, findings: dict[str, _Finding]) -> str:
    if not findings:
        return f"{site.name} has no detector of its own; `tocsin status` says what is watched."
    if unfit := [name for name, each in findings.items() if each.fit is False]:
        which = f"detector{'s' * (len(unfit) > 1)} {describe_names(unfit, 8)}"
        return f"{site.name} is NOT FIT to guard yet: see {which}."
    if not all(each.fit for each in findings.values()):
        return f"Whether {site.name} is fit depends on its recordings; `tocsin calibrate` tells."
    return (
        f"As calibrated, {site.name} is FIT to guard, within the limits below. "
        "Once it runs, `tocsin status` says whether its sensors work."
    )
