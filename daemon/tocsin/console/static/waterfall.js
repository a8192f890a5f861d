// The fibre: distance across, time downwards, and each place's score as a shade.

import { Strip } from "./api.js";
import { element, setText } from "./dom.js";
import { ages, colour, label, rule, spanOf, surface, ticks } from "./plot.js";
import { knownCause, number, stretch } from "./formatting.js";

const MARGINS = { left: 56, right: 8, top: 20, bottom: 20 };
const STOPS = [1, 55, 127, 128, 190, 255]; // the shades that the theme's colours stand for
const NARROWEST = 16; // channels

function palette() {
  const stops = colour("shades").split(/\s+/).map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
  const table = new Uint8ClampedArray(4 * 256);
  for (let shade = 1; shade < 256; shade++) {
    const upper = Math.max(1, STOPS.findIndex((stop) => stop >= shade));
    const share = (shade - STOPS[upper - 1]) / (STOPS[upper] - STOPS[upper - 1]);
    table.set([...stops[upper].map((value, part) => share * value + (1 - share) * stops[upper - 1][part]), 255], 4 * shade);
  }
  return new Uint32Array(table.buffer);
}

export class Waterfall {
  constructor({ name, fibre }) {
    Object.assign(this, { fibre, strip: new Strip(name, "waterfall"), from: 0, to: fibre.columns });
    this.canvas = element("canvas", {
      class: "waterfall", tabindex: 0, role: "img",
      "aria-label": `Waterfall of ${name}. Plus and minus zoom, the arrows move along, and 0 shows it all.`,
    });
    const moves = [
      ["ArrowLeft", "←", "Move nearer", () => this.pan(-0.4)],
      ["ArrowRight", "→", "Move further", () => this.pan(0.4)],
      ["-", "−", "Zoom out", () => this.zoom(2)],
      ["+", "+", "Zoom in", () => this.zoom(0.5)],
      ["0", "All", "Show all", () => this.look(0, fibre.columns)],
    ];
    const buttons = moves.map(([, sign, title, move]) => {
      const button = element("button", { type: "button", "aria-label": title, title }, sign);
      button.addEventListener("click", move);
      return button;
    });
    this.canvas.addEventListener("keydown", (event) => {
      const found = moves.find(([key]) => key === event.key.replace("=", "+"));
      if (!found || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      found[3]();
    });
    this.followPointer();
    this.readout = element("output", { "aria-live": "off" });
    this.ramps = [0, 1].map(() => element("span", { class: "ramp" }));
    this.nodes = [
      element("div", { class: "toolbar" }, element("h3", {}, "Along the fibre"), element("div", {}, ...buttons.flatMap((b) => [" ", b]))),
      this.canvas,
      element("div", { class: "legend" }, "quiet", this.ramps[0], "threshold", this.ramps[1], "30×", this.readout),
    ];
  }

  get width() { return Math.max(1, this.canvas.clientWidth - MARGINS.left - MARGINS.right); }

  metres(column) {
    const [first, last] = this.fibre.metres;
    return first + ((last - first) * column) / this.fibre.columns;
  }

  look(from, to) {
    const count = Math.min(this.fibre.columns, Math.max(NARROWEST, Math.round(to - from)));
    this.from = Math.max(0, Math.min(this.fibre.columns - count, Math.round((from + to - count) / 2)));
    this.to = this.from + count;
  }

  pan(share) { this.look(...[this.from, this.to].map((end) => end + share * (this.to - this.from))); }

  zoom(factor, about = (this.from + this.to) / 2) {
    this.look(...[this.from, this.to].map((end) => about + factor * (end - about)));
  }

  /** Dragging chooses a stretch, and a double click zooms in on a place. */
  followPointer() {
    const column = (event) => this.from + ((event.offsetX - MARGINS.left) / this.width) * (this.to - this.from);
    const handlers = {
      pointerdown: (event) => {
        this.grabbed = column(event);
        this.canvas.setPointerCapture(event.pointerId);
      },
      pointermove: (event) => { this.pointed = column(event); },
      pointerleave: () => { this.pointed = undefined; },
      pointercancel: () => { this.grabbed = undefined; },
      pointerup: (event) => {
        const ends = [this.grabbed, column(event)].sort((a, b) => a - b);
        if ((ends[1] - ends[0]) * this.width > 8 * (this.to - this.from)) this.look(...ends);
        this.grabbed = undefined;
      },
      dblclick: (event) => this.zoom(0.25, column(event)),
    };
    for (const [name, handler] of Object.entries(handlers)) this.canvas.addEventListener(name, handler);
  }

  update() { return this.strip.update({ from: this.from, to: this.to, width: this.width }); }

  draw(alarms, state, endMs) {
    const area = surface(this.canvas, MARGINS);
    const { pen, left, top, width, height } = area;
    const [near, far] = [this.strip.view.from ?? this.from, this.strip.view.to ?? this.to].map((c) => this.metres(c));
    const x = (metres) => left + (width * (metres - near)) / (far - near);
    const y = (timeMs) => top + (height * (endMs - timeMs)) / this.strip.spanMs;
    Object.assign(this.canvas.dataset, { near, far, left, width });
    this.drawShades(area, y);
    for (const metres of ticks(near, far, width / 90)) {
      label(pen, `${metres.toLocaleString("en")} m`, Math.min(x(metres), left + width - 18), top + height + 12, "center");
    }
    for (const [age, text] of ages(this.strip.spanMs, 6)) label(pen, text, left - 6, y(endMs - age), "right");
    Object.assign(pen, { strokeStyle: colour("line"), lineWidth: 1 });
    pen.strokeRect(left + 0.5, top + 0.5, width - 1, height - 1);
    pen.beginPath();
    pen.rect(left, 0, width, top + height);
    pen.clip();
    this.drawPlaces(area, x, state);
    for (const alarm of alarms) this.drawAlarm(area, alarm, x, spanOf(alarm, endMs).map(y));
    for (const column of [this.grabbed, this.pointed].filter(Number.isFinite)) {
      rule(pen, x(this.metres(column)), top, x(this.metres(column)), top + height, "ink", [2, 3]);
    }
    const shades = colour("shades").split(/\s+/);
    this.ramps.forEach((ramp, half) => { ramp.style.background = `linear-gradient(90deg, ${shades.slice(3 * half, 3 * half + 3)})`; });
    setText(this.readout, this.pointed === undefined ? "" : `${number(this.metres(this.pointed))} m`);
  }

  /** Rows that share a pixel show their largest, as the columns do. */
  drawShades({ pen, left, top, width, height }, y) {
    const { rows, columns, binMs } = this.strip;
    if (!rows.size) return label(pen, "No scores yet", left + width / 2, top + height / 2, "center");
    const shades = new Uint8Array(columns * height);
    for (const [bin, row] of rows) {
      const first = Math.max(0, Math.floor(y((bin + 1) * binMs) - top));
      for (let line = first; line < Math.min(height, y(bin * binMs) - top); line++) {
        for (let at = 0; at < columns; at++) shades[line * columns + at] = Math.max(shades[line * columns + at], row[at]);
      }
    }
    const colours = palette();
    const pixels = Uint32Array.from(shades, (shade) => colours[shade]);
    const picture = Object.assign(document.createElement("canvas"), { width: columns, height });
    picture.getContext("2d").putImageData(new ImageData(new Uint8ClampedArray(pixels.buffer), columns), 0, 0);
    pen.imageSmoothingEnabled = false;
    return pen.drawImage(picture, left, top, width, height);
  }

  drawPlaces({ pen, left, top, width, height }, x, state) {
    for (const { name, metres } of this.fibre.zones) {
      const [start, end] = metres.map(x);
      const [from, to] = [Math.max(left, start), Math.min(left + width, end)];
      for (const edge of [start, end]) rule(pen, edge, top - 4, edge, top + height, "muted", [1, 4]);
      rule(pen, start, top - 4, end, top - 4, "muted");
      if (from < to) label(pen, name, (from + to) / 2, 8, "center", "ink", Math.max(60, to - from));
    }
    for (const { kind, position_m: metres } of [...(state?.faulty ?? []), ...(state?.partly_watched ? state.unwatched : [])]) {
      const [start, end] = metres.map(x);
      pen.fillStyle = colour("fault");
      pen.fillRect(start - 1, top + height - 5, end - start + 2, 5);
      if (end - start > 50) label(pen, kind, (start + end) / 2, top + height - 13, "center", "fault");
    }
  }

  drawAlarm({ pen, left, top, width, height }, alarm, x, [bottom, upper]) {
    const [start, end] = (alarm.covered_m ?? alarm.position_m).map(x);
    if (upper > top + height || end < left || start > left + width) return;
    Object.assign(pen, { strokeStyle: colour("ink"), lineWidth: 1 });
    pen.strokeRect(Math.round(start) - 4.5, Math.round(upper) - 1.5, Math.round(end - start) + 9, Math.round(bottom - upper) + 5);
    const text = ["▲", knownCause(alarm), stretch(alarm.position_m)].filter(Boolean).join(" ");
    const fits = end + 10 + pen.measureText(text).width < left + width;
    const inside = !fits && start - 10 - pen.measureText(text).width < left;
    const at = inside ? Math.max(left, start) + 6 : fits ? end + 10 : start - 10;
    label(pen, text, at, Math.max(top, upper) + (inside ? bottom - upper + 12 : 8), fits || inside ? "left" : "right", "ink");
  }
}
