// One detector's charts.

import { Strip } from "./api.js";
import { element, setText } from "./dom.js";
import { drawScore, drawTraces } from "./lines.js";
import { RouteMap } from "./route.js";
import { Waterfall } from "./waterfall.js";
import { stateWord } from "./formatting.js";

export class Panel {
  constructor(detector) {
    const chart = (kind, title) => element("canvas", { class: kind, role: "img", "aria-label": `${title} of ${detector.name}` });
    this.detector = detector;
    this.badge = element("span", { class: "state" });
    this.node = element("section", { class: "card panel" }, element("div", {}, element("h2", {}, detector.name), this.badge));
    if (detector.traces) {
      this.traces = { strip: new Strip(detector.name, "traces"), canvas: chart("traces", "Sensors") };
      this.traces.canvas.style.height = `${26 + Math.max(80, detector.traces.length * (detector.traces.length > 8 ? 30 : 42))}px`;
      this.node.append(element("h3", {}, "Sensors, each with its middle and its scale"), this.traces.canvas);
    }
    if (detector.fibre?.route) {
      this.map = new RouteMap(detector);
      this.node.append(...this.map.nodes);
    }
    if (detector.fibre) {
      this.waterfall = new Waterfall(detector);
      this.node.append(...this.waterfall.nodes);
    }
    this.score = { strip: new Strip(detector.name, "score"), canvas: chart("score", "Score") };
    this.node.append(element("h3", {}, "Score, on a log scale"), this.score.canvas);
  }

  showState(state) {
    this.state = state;
    this.node.dataset.state = state?.state ?? "unknown";
    setText(this.badge, stateWord(state?.state));
  }

  /** The daemon may be a new one, whose strips have nothing to do with these. */
  forget() {
    for (const part of [this.score, this.traces, this.waterfall].filter(Boolean)) part.strip.epoch = undefined;
  }

  update() {
    return Promise.all([this.score.strip.update(), this.traces?.strip.update(), this.waterfall?.update()]);
  }

  draw(everyAlarm, allActivity) {
    const { strip } = this.traces ?? this.score;
    const endMs = Math.max(strip.endMs, this.score.strip.endMs);
    const own = (events) => events.filter((each) => each.detector === this.detector.name && Date.parse(each.started) <= endMs);
    const [alarms, activity] = [own(everyAlarm), own(allActivity)];
    const left = this.traces ? 92 : 56;
    if (this.traces) drawTraces(this.traces.canvas, strip, this.detector.traces, alarms, endMs, left);
    this.map?.draw(alarms, activity, this.state, endMs);
    this.waterfall?.draw(alarms.filter((alarm) => alarm.position_m), this.state, endMs);
    drawScore(this.score.canvas, this.score.strip, alarms, endMs, left);
  }
}
