// Keeps the page up to date, and honest about it when it cannot.

import { announce } from "./annunciator.js";
import { ask } from "./api.js";
import { isUnlocked, showControl } from "./control.js";
import { byId, setText } from "./dom.js";
import { showGlance } from "./glance.js";
import { EventTable } from "./history.js";
import { Panel } from "./panel.js";

const UPDATE_MS = 250;
const RETRY_MS = 1000;
const STALE_MS = 4000;

const tables = { alarms: new EventTable("history", 15), activity: new EventTable("activity", 5) };
let plan = null;
let panels = [];
let alarms = [];
let activity = [];
let known = {}; // which versions of the plan, the alarms and the activity these are
let activityVersion;
let heardAt = null;
let unlocked = false;

const pause = (ms) => new Promise((resolve) => { setTimeout(resolve, ms); });

function show(now, warning = "") {
  document.body.classList.toggle("lost", !now);
  setText(byId("banner"), warning);
  if (plan) {
    showControl(plan);
    showGlance(plan, now, alarms);
    announce(plan, alarms);
    if (unlocked !== isUnlocked()) tables.alarms.show(alarms);
    unlocked = isUnlocked();
  }
  for (const panel of panels) panel.showState(now?.states[panel.detector.name]);
}

function showLost(cause = "") {
  const since = heardAt ? ` since ${new Date(heardAt).toLocaleTimeString()}` : "";
  show(null, `✕ Disconnected from the daemon${since}. Nothing below is current. ${cause} Trying again…`);
}

async function refresh() {
  const now = await ask("now");
  if (now.arrangements !== known.arrangements) {
    const fresh = await ask("plan");
    if (JSON.stringify(fresh) !== JSON.stringify(plan)) {
      plan = fresh;
      panels = plan.detectors.map((detector) => new Panel(detector));
      byId("panels").replaceChildren(...panels.map((panel) => panel.node));
      setText(byId("footer"), `Tocsin ${plan.version}. Times are in this device's zone.`);
    }
    for (const panel of panels) panel.forget();
  }
  if (now.alarm_events !== known.alarm_events) {
    alarms = await ask("alarms");
    tables.alarms.show(alarms);
  }
  [known, heardAt] = [now, Date.now()];
  if (now.stalled) show(null, "✕ The daemon answers, but its engine has stalled. Nothing is being detected.");
  else show(now);
}

async function followStates() {
  for (;;) {
    try {
      await refresh();
      await pause(UPDATE_MS);
    } catch (error) {
      [known, activityVersion] = [{}, undefined];
      showLost(error.name === "Error" ? error.message : "");
      await pause(RETRY_MS);
    }
  }
}

async function refreshActivity() {
  const version = known.activity_events;
  if (version === activityVersion) return;
  activity = await ask("activity");
  activityVersion = version;
  byId("activity").hidden = !activity.length;
  tables.activity.show(activity);
}

/** Apart from the states, so that a heavy picture or a busy street on a slow line cannot hold those up. */
async function followCharts() {
  for (;;) {
    if (!document.hidden && known.arrangements) {
      await Promise.allSettled([refreshActivity(), ...panels.map((panel) => panel.update())]);
    }
    if (!document.hidden) for (const panel of panels) panel.draw(alarms, activity);
    await pause(UPDATE_MS);
  }
}

function followTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)");
  const apply = () => {
    const theme = localStorage.getItem("theme") ?? (system.matches ? "dark" : "light");
    document.documentElement.dataset.theme = theme;
    setText(byId("theme"), theme === "dark" ? "Light theme" : "Dark theme");
  };
  system.addEventListener("change", apply);
  byId("theme").addEventListener("click", () => {
    const wanted = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
    if ((wanted === "dark") === system.matches) localStorage.removeItem("theme");
    else localStorage.setItem("theme", wanted);
    apply();
  });
  apply();
}

// A phone that wakes must not show what it last heard as if that were now.
function doubtStaleStates() {
  if (heardAt && Date.now() - heardAt > STALE_MS && !document.body.classList.contains("lost")) showLost();
}

history.replaceState(null, "", location.pathname); // a token does not stay in the address bar
document.addEventListener("visibilitychange", doubtStaleStates);
setInterval(doubtStaleStates, 500);
followTheme();
followStates();
followCharts();
