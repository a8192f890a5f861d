// The timeline: every detector over one window of time, which follows the data until it is moved.

import { SLOW_MS, ask, why } from "./api.js";
import { Chart, legend } from "./chart.js";
import { plainly } from "./control.js";
import { windowAround } from "./detail.js";
import { button, byId, element, fill, muted, setText } from "./dom.js";
import { sentence } from "./formatting.js";
import { fetchPast, linkTo, partsOf, records, title } from "./records.js";
import { dataMs, site } from "./site.js";
import { clock, day, fromLocal, local, moment, zoneName } from "./times.js";

const SPANS = { "1 min": 60e3, "10 min": 600e3, "1 h": 3600e3, "12 h": 43200e3, Week: 7 * 86400e3, Month: 31 * 86400e3 };
const [SHORTEST_MS, LONGEST_MS] = [5000, SPANS.Month];
const FINGER = 7; // pixels to either side of a tap that it asks about. A drag has moved further

let charts = [];
let span = SPANS["10 min"];
let pausedAt = null; // the window's end, or null while it is live
let chosen = null; // the spot that is explained
let fetched = null; // the window whose events the page has

function view() {
  const until = pausedAt ?? dataMs();
  return { since: until - span, until };
}

function look(since, until) {
  span = Math.max(SHORTEST_MS, Math.min(LONGEST_MS, until - since));
  pausedAt = Math.max(span, Math.min((since + until + span) / 2, dataMs() + span / 2));
  redraw();
}

const pan = (share) => look(view().since + share * span, view().until + share * span);

/** About the chosen spot, if that is in view. A live window keeps its end, and stays live. */
function zoom(factor, about) {
  const { since, until } = view();
  const wanted = Math.max(SHORTEST_MS, Math.min(LONGEST_MS, factor * span));
  const pivot = about ?? (chosen?.time > since && chosen.time < until ? chosen.time : (since + until) / 2);
  if (pausedAt !== null || about) return look(...[since, until].map((end) => pivot + (wanted / span) * (end - pivot)));
  span = wanted;
  return redraw();
}

function zoomAlong(chart, factor, about = chosen?.chart === chart ? chosen.channel : (chart.from + chart.to) / 2) {
  chart.look(...[chart.from, chart.to].map((end) => about + factor * (end - about)));
  redraw();
}

function panAlong(chart, share) {
  chart.look(...[chart.from, chart.to].map((end) => end + share * (chart.to - chart.from)));
  redraw();
}

function showWholeFibres() { for (const chart of charts) chart.look(0, chart.detector.channels); }

let frame = null;
function redraw() {
  frame ??= requestAnimationFrame(() => {
    frame = null;
    timeline.show();
    timeline.draw();
  });
}

function close() {
  chosen = null;
  byId("explanation").hidden = true;
  redraw();
}

function showExplanation(spot, ...body) {
  if (spot !== chosen) return;
  const closer = () => {
    zoomAlong(spot.chart, 0.5);
    zoom(0.2, spot.time);
  };
  byId("explanation").hidden = false;
  byId("explanation").replaceChildren(
    element("div", { class: "heading" }, element("h2", {}, spot.name, element("small", {}, moment(spot.time))),
      element("div", { class: "buttons" }, button("Zoom in", closer, { "aria-label": "Zoom in here" }), button("✕", close, { "aria-label": "Close" }))),
    ...body,
  );
}

/** Asks about all that a finger covers there. */
async function explain(chart, time, channel) {
  const { name, fibre, sensors, channels } = chart.detector;
  const reachMs = Math.max(1000, (FINGER * span) / chart.width);
  const reach = Math.max(1, (FINGER * (chart.to - chart.from)) / chart.height);
  const ends = [-reach, reach].map((step, side) => fibre && [Math.floor, Math.ceil][side](chart.metres(Math.max(0.5, Math.min(channels - 0.5, channel + step)))));
  const place = fibre ? `${ends.join("-")}m` : sensors[Math.max(0, Math.min(channels - 1, Math.floor(channel)))];
  const spot = { chart, time, channel, name: `${name} at ${fibre ? `${ends.join("–")} m` : place}` };
  [chosen, pausedAt] = [spot, view().until];
  redraw();
  showExplanation(spot, muted("Looking it up…"));
  // On a phone the explanation lies over the foot of the screen.
  if (getComputedStyle(byId("explanation")).position === "fixed") chart.node.scrollIntoView();
  try {
    const query = { target: `${name}/${place}`, since: Math.floor(time - reachMs), until: Math.ceil(time + reachMs), zone: zoneName() };
    const { text: [verdict, ...rest], outcome, incidents, alarms } = await ask("explain", query, SLOW_MS);
    const state = { alarm: "alarm", activity: "shelved", nothing: "clear" }[outcome] ?? "fault";
    const links = [...(incidents.length ? incidents : new Set(alarms.map(({ id }) => records().parents.get(id))))].filter(Boolean).concat(alarms.slice(0, 5)).map((each) => element("a", { href: linkTo(each) }, title(each)));
    showExplanation(spot, element("p", { class: "state", "data-state": state }, verdict), element("p", { class: "links" }, links), ...rest.map((line) => muted(plainly(line))));
  } catch (error) {
    showExplanation(spot, element("p", { class: "state", "data-state": "fault" }, `✕ ${sentence(why(error))}`));
  }
}

/** A drag moves the window, two fingers or Ctrl and the wheel zoom it, and a tap explains. */
function followPointer(chart) {
  const { canvas } = chart;
  const pointers = new Map();
  let grip = null; // how things stood when the fingers came down
  const at = ({ offsetX, offsetY }) => [(offsetX - chart.margins.left) / chart.width, offsetY / chart.height];
  const spot = ([across, down]) => [view().since + across * span, chart.from + down * (chart.to - chart.from)];
  const spread = (points) => Math.max(0.1, Math.abs(points[0][0] - points.at(-1)[0]));
  const middle = (points) => [0, 1].map((axis) => (points[0][axis] + points.at(-1)[axis]) / 2);
  const take = (moved) => { grip = pointers.size ? { points: [...pointers.values()], spot: spot(middle([...pointers.values()])), span, moved } : null; };
  const handlers = {
    pointerdown: (event) => {
      pointers.set(event.pointerId, at(event));
      canvas.setPointerCapture(event.pointerId);
      take(pointers.size > 1);
    },
    pointermove: (event) => {
      if (!pointers.has(event.pointerId)) return;
      const points = [...pointers.set(event.pointerId, at(event)).values()];
      const [[across, down], before] = [middle(points), middle(grip.points)];
      grip.moved ||= Math.hypot((across - before[0]) * chart.width, (down - before[1]) * chart.height) > FINGER;
      if (!grip.moved) return;
      const [length, count] = [(grip.span * spread(grip.points)) / spread(points), chart.to - chart.from];
      chart.look(grip.spot[1] - down * count, grip.spot[1] + (1 - down) * count);
      look(grip.spot[0] - across * length, grip.spot[0] + (1 - across) * length);
    },
    pointerup: (event) => {
      if (grip && !grip.moved && at(event)[0] >= 0 && at(event)[1] <= 1) explain(chart, ...grip.spot);
      handlers.pointercancel(event);
    },
    pointercancel: (event) => take(pointers.delete(event.pointerId)),
    wheel: (event) => {
      if (!event.ctrlKey && !event.shiftKey) return;
      event.preventDefault();
      const factor = Math.exp(Math.max(-0.4, Math.min(0.4, (event.deltaY || event.deltaX) / 100)));
      if (event.ctrlKey) zoom(factor, spot(at(event))[0]);
      else zoomAlong(chart, factor, spot(at(event))[1]);
    },
  };
  for (const [name, handler] of Object.entries(handlers)) canvas.addEventListener(name, handler, { passive: false });
}

const MOVES = [
  ["ArrowLeft", "←", "Earlier", () => pan(-0.4)],
  ["-", "−", "Zoom out", () => zoom(2)],
  ["+", "+", "Zoom in", () => zoom(0.5)],
  ["ArrowRight", "→", "Later", () => pan(0.4)],
];
const asButton = ([, sign, name, move]) => button(sign, move, { "aria-label": name, title: name });

function arrangeChart(detector) {
  const chart = new Chart(detector);
  const along = !detector.fibre ? [] : [
    ["ArrowUp", "↑", "Move nearer along the fibre", () => panAlong(chart, -0.4)],
    ["PageDown", "−", "Show more of the fibre", () => zoomAlong(chart, 2)],
    ["PageUp", "+", "Show less of the fibre", () => zoomAlong(chart, 0.5)],
    ["ArrowDown", "↓", "Move further along the fibre", () => panAlong(chart, 0.4)],
  ];
  const keys = [...MOVES, ...along, ["Enter", "", "", () => explain(chart, view().until - span / 2, (chart.from + chart.to) / 2)]];
  chart.tools.append(...along.map(asButton));
  chart.canvas.tabIndex = 0;
  chart.canvas.addEventListener("keydown", (event) => {
    const found = keys.find(([key]) => key === event.key.replace("=", "+"));
    if (!found || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    found[3]();
  });
  followPointer(chart);
  return chart;
}

export const timeline = {
  arrange() {
    charts = site.plan.detectors.map(arrangeChart);
    if (!site.plan.archive) span = SPANS["1 min"];
    const hint = site.plan.archive ? "Drag to move, and pinch or use Ctrl and the wheel to zoom. The arrow keys, + and − work too. Tap any spot to learn what was heard there, and why it did or did not alarm." : "No archive is kept here, so only the newest data can be shown.";
    byId("charts").replaceChildren(muted(hint), ...charts.map((chart) => chart.node), legend());
    close();
  },

  /** Shows an incident's or an alarm's signal. */
  open(record) {
    const { since, until } = windowAround(record);
    showWholeFibres();
    for (const chart of charts) chart.lookAround(partsOf(record).filter((each) => each.detector === chart.detector.name));
    close();
    look(since, until);
    charts.find((chart) => chart.detector.name === partsOf(record)[0]?.detector)?.node.scrollIntoView({ block: "nearest" });
  },

  show() {
    const { since, until } = view();
    setText(byId("live"), pausedAt === null ? "Pause" : "Return to live");
    byId("live").className = pausedAt === null ? "" : "primary";
    fill(byId("window"), [pausedAt === null && site.now && element("strong", { class: "state", "data-state": "clear" }, "● Live "), `${moment(since)} – ${day(since) === day(until) ? clock(until) : moment(until)}`]);
    if (document.activeElement !== byId("go-to")) byId("go-to").value = local(pausedAt === null ? until : until - span / 2).slice(0, 16);
    for (const each of byId("spans").children) each.ariaPressed = Math.abs(SPANS[each.textContent] - span) < 1;
  },

  update() {
    const { since, until } = view();
    const [first, last] = [since, until].map((time) => new Date(Math.max(0, time)).toISOString());
    // What is live is in memory, but a paused window may hold older events.
    const key = pausedAt !== null && first + last;
    const kinds = key && key !== fetched ? ["alarm", "activity"] : [];
    fetched = key;
    return Promise.all([...charts.map((chart) => chart.update({ since, until })), ...kinds.map((kind) => fetchPast({ kind, since: first, until: last }))]);
  },

  draw() { for (const chart of charts) chart.draw(view(), chosen); },
};

byId("spans").append(...Object.entries(SPANS).map(([name, length]) => button(name, () => zoom(length / span))));
byId("moves").append(...MOVES.map(asButton));
byId("live").addEventListener("click", () => {
  pausedAt = pausedAt === null ? dataMs() : null;
  if (pausedAt === null) showWholeFibres(); // or the next alarm could be out of view
  close();
});
byId("go-to").addEventListener("change", ({ target }) => {
  const time = Date.parse(`${target.value}Z`) > 0 && fromLocal(target.value);
  if (time) look(time - span / 2, time + span / 2);
});
