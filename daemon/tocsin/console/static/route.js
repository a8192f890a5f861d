// The fibre as it lies on the ground, north upwards. It has no background map, so it asks no other host.

import { element, setText } from "./dom.js";
import { colour, label, rule, surface, ticks } from "./plot.js";
import { coordinates, knownCause, number } from "./formatting.js";

const MARGINS = { left: 40, right: 40, top: 34, bottom: 46 };
const LINGER_MS = 5 * 60e3; // an alarm that has ended is still drawn for this long
const MOST_ENDED = 5;

export class RouteMap {
  constructor({ name, fibre }) {
    this.fibre = fibre;
    const extent = (part) => [Math.min, Math.max].map((pick) => fibre.route.reduce((most, point) => pick(most, point[part]), 0));
    [this.east, this.north] = [extent(1), extent(2)];
    this.canvas = element("canvas", { class: "route", role: "img", "aria-label": `Route of ${name}` });
    this.where = element("p", { class: "where" });
    const key = element("div", { class: "legend" }, "▲ alarm  △ ended lately  ● activity  ┅ not heard");
    this.nodes = [element("h3", {}, "On the ground"), this.canvas, key, this.where];
  }

  /** Metres east and north of a place along the fibre. */
  ground(metres) {
    const { route } = this.fibre;
    const next = route.findIndex(([at]) => at >= metres);
    if (next <= 0) return route.at(next).slice(1);
    const [a, b] = [route[next - 1], route[next]];
    return [1, 2].map((part) => a[part] + ((b[part] - a[part]) * (metres - a[0])) / (b[0] - a[0]));
  }

  draw(alarms, activity, state, endMs) {
    const [wide, tall] = [this.east, this.north].map(([low, high]) => Math.max(1, high - low));
    const fitting = ((this.canvas.clientWidth - MARGINS.left - MARGINS.right) * tall) / wide;
    this.canvas.style.height = `${Math.round(Math.max(70, Math.min(240, fitting))) + MARGINS.top + MARGINS.bottom}px`;
    const area = surface(this.canvas, MARGINS);
    const scale = Math.min(area.width / wide, area.height / tall);
    this.pixel = ([east, north]) => [
      area.left + area.width / 2 + scale * (east - (this.east[0] + this.east[1]) / 2),
      area.top + area.height / 2 - scale * (north - (this.north[0] + this.north[1]) / 2),
    ];
    Object.assign(this, { pen: area.pen, taken: [] });
    this.drawScale(area, scale);
    this.drawFibre(state);
    const placed = (events) => events.filter((each) => each.centre_m !== undefined);
    const open = alarms.filter((alarm) => alarm.state !== "end");
    const ended = placed(alarms).filter((alarm) => alarm.state === "end" && alarm.reason !== "merged" && endMs - Date.parse(alarm.time) < LINGER_MS);
    for (const alarm of open) this.stroke(alarm.position_m, "alarm", 5);
    const marks = [
      ...placed(open).map((each) => [each, "▲", "alarm", 20]),
      ...placed(activity).filter((each) => each.state !== "end").map((each) => [each, "●", "signal", 15]),
      ...ended.slice(0, MOST_ENDED).map((each) => [each, "△", "alarm", 15]),
    ];
    for (const [event, ...sign] of [...marks].reverse()) this.mark(event.centre_m, ...sign);
    // Names are placed in the order of their urgency, since those that find no room are left out.
    for (const [event, sign, ink] of marks.filter(([, each]) => each !== "△")) {
      this.name(event.centre_m, [knownCause(event), sign === "▲" && `${number(event.centre_m)} m`].filter(Boolean).join(", "), ink);
    }
    for (const { name, metres } of this.fibre.zones) this.name((metres[0] + metres[1]) / 2, name, "ink");
    for (const [metres] of [this.fibre.route[0], this.fibre.route.at(-1)]) this.name(metres, `${number(metres)} m`, "muted");
    const latest = placed(open)[0] ?? ended[0];
    setText(this.where, latest?.latitude === undefined ? "" : `${latest.state === "end" ? "Last alarm" : "Alarm"} at ${coordinates(latest)}`);
  }

  drawFibre(state) {
    const inks = { alarm: "alarm", fault: "fault", clear: "clear" };
    this.pen.globalAlpha = 0.22;
    for (const { name, metres } of this.fibre.zones) this.stroke(metres, inks[state?.zones?.[name]] ?? "muted", 16);
    this.pen.globalAlpha = 1;
    this.stroke(this.fibre.metres, "ink", 2);
    for (const list of ["faulty", state?.partly_watched && "unwatched", "ignored"]) {
      for (const { position_m: metres } of state?.[list] ?? []) {
        this.stroke(metres, "card", 4);
        this.stroke(metres, list === "ignored" ? "muted" : "fault", 3, [3, 5]);
      }
    }
  }

  drawScale({ pen, left, top, width, height }, scale) {
    const [, metres] = ticks(0, 150 / scale, 3);
    const [x, y] = [6, top + height + MARGINS.bottom - 6];
    rule(pen, x, y, x + metres * scale, y, "muted");
    for (const end of [x, x + metres * scale]) rule(pen, end, y - 4, end, y, "muted");
    label(pen, `${number(metres)} m`, x + metres * scale + 6, y - 2);
    label(pen, "↑ N", left + width + MARGINS.right - 4, y - 2, "right");
  }

  stroke([from, to], ink, lineWidth, dash = []) {
    const { pen } = this;
    const corners = this.fibre.route.filter(([at]) => at > from && at < to).map((point) => point.slice(1));
    Object.assign(pen, { strokeStyle: colour(ink), lineWidth, lineJoin: "round", lineCap: lineWidth > 5 ? "butt" : "round" });
    pen.setLineDash(dash);
    pen.beginPath();
    for (const point of [this.ground(from), ...corners, this.ground(to)]) pen.lineTo(...this.pixel(point));
    pen.stroke();
    pen.setLineDash([]);
  }

  mark(metres, sign, ink, size) {
    const { pen } = this;
    const [x, y] = this.pixel(this.ground(metres));
    pen.save();
    pen.font = pen.font.replace(/\d+px/, `${size}px`);
    label(pen, sign, x, y, "center", ink);
    pen.restore();
  }

  /** Writes beside the line, on whichever side is free. */
  name(metres, text, ink) {
    const { pen } = this;
    const reach = (this.fibre.metres[1] - this.fibre.metres[0]) / 100;
    const [before, [x, y], after] = [-reach, 0, reach].map((step) => this.pixel(this.ground(metres + step)));
    const heading = Math.atan2(after[1] - before[1], after[0] - before[0]);
    const half = Math.min(pen.measureText(text).width, 160) / 2;
    for (const side of text ? [1, -1] : []) {
      const [across, down] = [side * Math.sin(heading), -side * Math.cos(heading)];
      const at = [Math.max(half, Math.min(this.canvas.clientWidth - half, x + across * (half + 14))), y + down * 20];
      if (this.taken.every(([a, b, other]) => Math.abs(a - at[0]) > half + other + 4 || Math.abs(b - at[1]) > 12)) {
        this.taken.push([...at, half]);
        label(pen, text, ...at, "center", ink, 160);
        return;
      }
    }
  }
}
