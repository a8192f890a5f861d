"""What the page asks for, as JSON."""

import base64
from collections.abc import Mapping
from dataclasses import asdict

from tocsin import __version__
from tocsin.console.board import STALLED_S, Board
from tocsin.engine.events import Payload
from tocsin.engine.runner import Runner
from tocsin.engine.strips import Scope, narrowed

_WIDEST = 4096


def plan(board: Board) -> Payload:
    """What there is to show. It changes only with a reload."""
    site = board.site
    return {
        "site": site.name,
        "version": __version__,
        "replay": board.replay,
        "broker": str(site.mqtt.url) if site.mqtt and not board.replay else None,
        "sources": [
            {
                "name": scope.pipeline.source,
                "kind": "recording"
                if board.replay
                else site.sources[scope.pipeline.source].describe(),
            }
            for scope in board.scopes
        ],
        "detectors": [
            _detector(scope, runner) for scope in board.scopes for runner in scope.runners
        ],
    }


def _detector(scope: Scope, runner: Runner) -> Payload:
    settings, layout = runner.settings, runner.layout
    fields: Payload = {"name": runner.name, "type": settings.type, "source": settings.source}
    fields["budget"] = str(settings.budget)
    if scope.traces is not None and runner is scope.runners[0]:
        fields["traces"] = [layout.name(channel) for channel in range(layout.channels)]
    if runner.name in scope.waterfalls:
        fibre = settings.channels_of(layout)
        zones = settings.zone_channels(fibre).items()
        fields["fibre"] = {
            "metres": [fibre.metres(-0.5), fibre.metres(fibre.channels - 0.5)],
            "columns": scope.waterfalls[runner.name].columns,
            "zones": [
                {"name": name, "metres": [fibre.metres(a - 0.5), fibre.metres(b + 0.5)]}
                for name, ((a, b),) in zones
            ],
        }
    return fields


def now(board: Board) -> Payload:
    vitals = board.vitals()
    return asdict(vitals) | {
        "stalled": vitals.idle_s > STALLED_S,
        "states": board.states.copy(),
        "scores": board.scores.copy(),
        "health": board.health.copy(),
        "arrangements": board.arrangements,
        "alarm_events": board.alarm_events,
    }


def alarms(board: Board) -> list[Payload]:
    return list(reversed(board.alarms.copy().values()))


def strip(board: Board, query: Mapping[str, str]) -> Payload:
    """Raises `LookupError` or `ValueError` for a wrong query."""
    name, kind = query["detector"], query["kind"]
    (scope,) = (scope for scope in board.scopes if name in scope.scores)
    found = {
        "score": scope.scores[name],
        "traces": scope.traces,
        "waterfall": scope.waterfalls.get(name),
    }[kind]
    if found is None:
        raise LookupError(kind)
    epoch = found.epoch
    since = int(query.get("since", 0)) if query.get("epoch") == str(epoch) else 0
    if kind == "waterfall":
        first, rows = found.read(
            since, slice(int(query.get("from", 0)), int(query.get("to", found.columns)))
        )
        rows = narrowed(rows, max(1, min(int(query.get("width", 1000)), _WIDEST)))
    else:
        first, rows = found.read(since)
    return {
        "epoch": epoch,
        "bins": len(found),
        "bin_ms": found.bin_ns / 1e6,
        "first": first,
        "columns": rows.shape[1],
        "data": base64.b64encode(rows.astype(rows.dtype.newbyteorder("<")).tobytes()).decode(),
    }
