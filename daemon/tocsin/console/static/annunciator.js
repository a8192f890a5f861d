// The count of unacknowledged alarms, and the sound that they make if that is switched on.

import { commandButton, isUnlocked } from "./control.js";
import { byId, element, fill, setText } from "./dom.js";

const BEEP_EVERY_MS = 1500;

let audio = null; // a browser allows sound only after a click, so it starts off
let waiting = []; // the ids of the unacknowledged alarms
let silenced = new Set();
let beepedAt = 0;

function beep() {
  const tone = new OscillatorNode(audio, { type: "square", frequency: 880 });
  tone.connect(new GainNode(audio, { gain: 0.15 })).connect(audio.destination);
  tone.frequency.setValueAtTime(660, audio.currentTime + 0.25);
  tone.start();
  tone.stop(audio.currentTime + 0.5);
  beepedAt = Date.now();
}

export function announce(plan, alarms) {
  waiting = alarms.filter((alarm) => !alarm.acknowledged).map((alarm) => alarm.id);
  const sounding = Boolean(audio) && waiting.some((id) => !silenced.has(id));
  if (sounding && Date.now() - beepedAt >= BEEP_EVERY_MS) beep();
  byId("unacknowledged").hidden = !waiting.length || !(plan.control || audio);
  fill(byId("unacknowledged"), [
    element("strong", {}, `▲ ${waiting.length} unacknowledged alarm${waiting.length === 1 ? "" : "s"}`),
    ...(sounding ? [element("button", { type: "button", id: "silence" }, "Silence")] : []),
    ...(isUnlocked() ? [commandButton("Acknowledge all", "ack", { id: "all" })] : []),
  ]);
}

byId("sound").addEventListener("click", () => {
  audio?.close();
  audio = audio ? null : new AudioContext();
  setText(byId("sound"), audio ? "Sound is on" : "Sound is off");
  if (audio) beep(); // so that one can set the volume
});
byId("unacknowledged").addEventListener("click", ({ target }) => {
  if (target.id === "silence") silenced = new Set(waiting);
});
