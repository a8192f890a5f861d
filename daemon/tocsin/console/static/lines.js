// The sensors' traces, and a score against its threshold.

import { colour, label, rule, spanOf, surface, timeAxis } from "./plot.js";
import { number } from "./formatting.js";

const QUIET_SHARE = 0.1; // of a lane, that its usual noise fills

function shadeAlarms({ pen, left, top, height }, x, alarms, endMs) {
  Object.assign(pen, { fillStyle: colour("alarm"), globalAlpha: 0.12 });
  for (const [start, end] of alarms.map((alarm) => spanOf(alarm, endMs).map(x))) {
    if (end > left) pen.fillRect(Math.max(left, start), top, Math.max(2, end - Math.max(left, start)), height);
  }
  pen.globalAlpha = 1;
}

/** `heights` gives a row's points. The line breaks where there was no data. */
function line(pen, strip, x, heights) {
  Object.assign(pen, { strokeStyle: colour("signal"), lineWidth: 1.2, lineJoin: "round", lineCap: "round" });
  pen.beginPath();
  let drawn = -Infinity;
  for (let bin = strip.newest - strip.bins + 1; bin <= strip.newest; bin++) {
    const ys = strip.rows.has(bin) ? heights(strip.rows.get(bin)) : [NaN];
    if (Number.isNaN(ys[0])) continue;
    if (bin - drawn > 2) pen.moveTo(x((bin + 1) * strip.binMs), ys[0]);
    for (const y of ys) pen.lineTo(x((bin + 1) * strip.binMs), y);
    drawn = bin;
  }
  pen.stroke();
}

export function drawTraces(canvas, strip, names, alarms, endMs, left) {
  const area = surface(canvas, { left });
  const { pen, top, width, height } = area;
  const x = timeAxis(area, endMs, strip.spanMs);
  shadeAlarms(area, x, alarms, endMs);
  const lane = height / names.length;
  names.forEach((name, channel) => {
    const ends = (row) => [row[channel], -row[names.length + channel]];
    const values = Float64Array.from([...strip.rows.values()].flatMap(ends).filter(Number.isFinite)).sort();
    const at = (share) => values[Math.floor(share * (values.length - 1))];
    const reach = Math.max(at(1) - at(0.5), at(0.5) - at(0), (at(0.75) - at(0.25)) / QUIET_SHARE / 2) || 1;
    const middle = top + (channel + 0.5) * lane;
    label(pen, name, 0, middle - 6, "left", "ink", left - 6);
    label(pen, values.length ? `${number(at(0.5))} ± ${number(reach)}` : "no data", 0, middle + 7, "left", "muted", left - 6);
    rule(pen, left, middle + lane / 2, left + width, middle + lane / 2);
    line(pen, strip, x, (row) => ends(row).map((value) => middle - ((value - at(0.5)) / reach) * 0.46 * lane));
  });
}

export function drawScore(canvas, strip, alarms, endMs, left) {
  const area = surface(canvas, { left });
  const { pen, top, width, height } = area;
  const x = timeAxis(area, endMs, strip.spanMs);
  shadeAlarms(area, x, alarms, endMs);
  const rows = [...strip.rows.values()].filter(([ratio]) => !Number.isNaN(ratio));
  if (!rows.length) return label(pen, "No scores yet", left + width / 2, top + height / 2, "center");
  // Thresholds differ with the working sensors, so scores are put on the scale of the latest.
  const threshold = rows.at(-1)[1];
  const logs = Float64Array.from(rows, ([ratio]) => Math.log10(Math.max(ratio, 1e-3) * threshold)).sort();
  const low = Math.floor(Math.min(logs[Math.floor(logs.length / 20)], Math.log10(threshold) - 0.5));
  const high = Math.ceil(Math.max(logs.at(-1), Math.log10(threshold) + 0.3));
  const y = (score) => top + (height * (high - Math.max(low, Math.log10(Math.max(score, 1e-30))))) / (high - low);
  for (let power = low; power <= high; power += Math.ceil((high - low) / 5)) {
    rule(pen, left, y(10 ** power), left + width, y(10 ** power));
    label(pen, number(10 ** power), left - 6, y(10 ** power), "right");
  }
  line(pen, strip, x, ([ratio]) => [y(ratio * threshold)]);
  rule(pen, left, y(threshold), left + width, y(threshold), "alarm", [5, 4]);
  return label(pen, `threshold ${number(threshold)}`, left + 6, y(threshold) - 8, "left", "alarm");
}
