// The table of alarms, newest first.

import { byId, element, fill } from "./dom.js";
import { causeAndPlace, duration, moment, number } from "./formatting.js";

const RECENT = 15;

function row(alarm) {
  const open = alarm.state !== "end";
  const capture = alarm.capture ? element("a", { href: `captures/${encodeURIComponent(alarm.id)}`, title: alarm.capture }, "Download") : "";
  const cells = {
    Started: moment(alarm.started),
    Detector: alarm.detector,
    Place: causeAndPlace(alarm),
    Length: open ? "" : duration(alarm.duration_s),
    Peak: `${number(alarm.score / alarm.threshold)} × threshold`,
    Ended: open ? "▲ Still open" : alarm.reason.replaceAll("_", " "),
    Capture: capture,
  };
  const columns = Object.entries(cells).map(([name, content]) => element("td", { "data-label": name }, ...(content ? [content] : [])));
  return element("tr", { "data-state": open ? "alarm" : "ended" }, ...columns);
}

export function showHistory(alarms, all) {
  byId("history").hidden = !alarms.length;
  byId("no-alarms").hidden = alarms.length > 0;
  byId("more").hidden = all || alarms.length <= RECENT;
  fill(byId("history").tBodies[0], alarms.filter((alarm, rank) => all || rank < RECENT || alarm.state !== "end").map(row));
}
