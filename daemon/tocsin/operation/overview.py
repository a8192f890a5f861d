"""The daemon's answer to `tocsin status`."""

from tocsin.console.status import LatestStatus
from tocsin.events import SCHEMA, Area, Payload, State
from tocsin.site.areas import AWAY


def overview(status: LatestStatus, wholly_suppressed: list[str]) -> Payload:
    """It is `watched` if every detector would alarm everywhere."""
    from tocsin.reports.walk_test import report_path  # the reports take memory

    vitals, stalled, orders = status.vitals(), status.is_stalled(), status.operator_log.orders
    states = status.states.values()
    troubles = ["the engine has stalled"] * stalled + vitals.troubles
    areas = status.areas.values() if status.site.remote_detectors() else []
    hearing = [*map(_hears_everywhere, states), *map(_guards_everywhere, areas)]
    return {
        "schema": SCHEMA,
        "type": "status",
        "site": status.site.name,
        "watched": bool(hearing) and all(hearing) and not stalled,
        "stalled": stalled,
        "detectors": [state.to_dict() for state in states],
        "areas": [area.to_dict() for area in status.areas.values()],
        "incidents": [incident.to_dict() for incident in status.incidents.values()],
        "wholly_suppressed": wholly_suppressed,
        "sources": [health.to_dict() for health in status.health.values()],
        "broker_connected": vitals.connected,
        "waiting_events": vitals.waiting,
        "troubles": troubles,
        "unacknowledged": [alarm.to_dict() for alarm in status.unacknowledged()],
        "relearning": [order.detector for order in orders if order.kind == "relearn"],
        "walk_tests": {
            walk.detector: {
                "over": walk not in orders,
                "margins": walk.margins,
                "report": str(report_path(status.site.state_dir, walk)),
            }
            for walk in (*status.operator_log.walked.values(), *orders)
            if walk.kind == "walk-test"
        },
    }


def _guards_everywhere(area: Area) -> bool:
    """It has a `reason` while a place of another site is unwatched."""
    return area.mode == AWAY and area.state != "arming" and not (area.reason or area.bypassed)


def _hears_everywhere(state: State) -> bool:
    return state.state in ("clear", "alarm") and not (state.unwatched or state.suppressed)
