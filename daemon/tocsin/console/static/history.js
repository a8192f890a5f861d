// The tables of alarms and of activity, newest first.

import { commandButton, isUnlocked } from "./control.js";
import { byId, element, fill } from "./dom.js";
import { coordinates, duration, measurements, moment, number, place } from "./formatting.js";

const causeOf = (event) => [event.cause, event.suppressed && `while ${event.suppressed}`].filter(Boolean).join(", ");
const withNote = (text, note) => [text, note && element("small", { class: "muted" }, note)];

function response({ id, acknowledged, mark, note }) {
  const buttons = [!acknowledged && commandButton("Acknowledge", "ack", { id }), commandButton("Mark", "mark", { id })];
  return [
    ...withNote(mark ?? (acknowledged ? "acknowledged" : !isUnlocked() && "none yet"), note),
    isUnlocked() && element("div", { class: "buttons" }, ...buttons.filter(Boolean)),
  ];
}

function captureLinks({ id, capture }) {
  const name = encodeURIComponent(id);
  const show = element("a", { href: `signals/${name}`, target: "_blank" }, "Show");
  return capture ? [show, " ", element("a", { href: `captures/${name}`, title: capture }, "Download")] : [];
}

function row(event, names) {
  const open = event.state !== "end";
  const alarm = event.type === "alarm";
  const stillOpen = alarm ? "▲ Still open" : "● Going on";
  const ended = event.reason === "alarm" ? "became an alarm" : event.reason?.replaceAll("_", " ");
  const cells = {
    Started: [moment(event.started)],
    Detector: [event.detector],
    Cause: withNote(causeOf(event), measurements(event)),
    Place: withNote(place(event), event.latitude !== undefined && coordinates(event)),
    Length: [!open && duration(event.duration_s)],
    Peak: [`${number(event.score / event.threshold)} × threshold`],
    Ended: [open ? stillOpen : ended],
    Capture: captureLinks(event),
    Response: alarm ? response(event) : [],
  };
  const columns = names.map((name) => element("td", { "data-label": name }, ...cells[name].filter(Boolean)));
  return element("tr", { "data-state": open ? event.type : "ended" }, ...columns);
}

/** Shows the `recent` newest and all that are open, until its button asks for the rest. */
export class EventTable {
  constructor(id, recent) {
    const part = (selector) => byId(id).closest("section").querySelector(selector);
    Object.assign(this, { recent, table: part("table"), none: part(".none"), more: part(".more") });
    this.more.addEventListener("click", () => {
      this.recent = Infinity;
      this.show(this.events);
    });
  }

  show(events) {
    this.events = events;
    this.table.hidden = !events.length;
    if (this.none) this.none.hidden = events.length > 0;
    this.more.hidden = events.length <= this.recent;
    const headings = [...this.table.tHead.rows[0].cells];
    headings.find((each) => each.textContent === "Cause").hidden = !events.some(causeOf);
    const responses = headings.find((each) => each.textContent === "Response");
    if (responses) responses.hidden = !isUnlocked() && !events.some((each) => each.acknowledged);
    const names = headings.filter((each) => !each.hidden).map((each) => each.textContent);
    const shown = events.filter((each, rank) => rank < this.recent || each.state !== "end");
    fill(this.table.tBodies[0], shown.map((each) => row(each, names)));
  }
}
