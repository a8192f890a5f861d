// The top of the page: is anything wrong, where, and what is to be done?

import { silenceButton } from "./annunciator.js";
import { commandButton } from "./control.js";
import { byId, element, fill, setText } from "./dom.js";
import { byWhom, count, sentence, some } from "./formatting.js";
import { isOpen, isWaiting, linkTo, records, title, waitingEntries } from "./records.js";
import { faulty, joinPlace, site, suppressions, troubles, unwatched } from "./site.js";
import { briefly, countdown, namedClock, nowMs } from "./times.js";

const MOST_RECENT = 200; // of the alarms that the daemon keeps in memory, and so can count
const SIGNS = { alarm: "▲", unseen: "△", fault: "✕", disarmed: "○", shelved: "⊘", clear: "✓", unknown: "?" };

const acknowledge = (record) => isWaiting(record) && commandButton("Acknowledge", "ack", { type: record.type, id: record.id });

function ofOpen(record) {
  const more = `${record.type === "incident" ? `Last at ${record.place} · ` : ""}Began ${briefly(record.started)}`;
  return { state: "alarm", text: title(record), more, link: linkTo(record), button: acknowledge(record) || (record.area && commandButton("Disarm", "disarm", { target: record.area })) };
}

function ofArea({ area, state, mode, until, by }) {
  const disarm = commandButton("Disarm", "disarm", { target: area });
  if (state === "pending") return { state: "alarm", text: `Entry to ${area}: disarm within ${countdown(until)}`, button: disarm };
  if (state === "arming") return { state: "disarmed", text: `Arming ${area} (${mode}) in ${countdown(until)}`, button: disarm };
  return state === "disarmed" && { state, text: `${area} is disarmed`, more: by && `Disarmed ${byWhom(by)}`, button: commandButton("Arm", "arm", { target: area }) };
}

/** All that is worth saying, the most urgent first. */
function findings({ open, waiting, deaf, broken }) {
  const areas = (...states) => Object.values(site.now.areas).filter(({ state }) => states.includes(state)).map(ofArea);
  const unseen = waiting.filter((each) => !isOpen(each));
  const held = ["shelved", "disarmed"].map((state) => {
    const places = suppressions().filter((each) => each.state === state).map(({ detector, place }) => joinPlace(detector, place));
    return places.length && { state, text: `${sentence(state)}: ${some([...new Set(places)])}`, link: "#site" };
  });
  const kinds = ["incident", "alarm"].map((noun) => [unseen.filter(({ type }) => type === noun).length, noun]).filter(([many]) => many);
  return [
    ...open.filter(({ type }) => type === "incident").map(ofOpen),
    ...areas("pending"),
    ...open.filter(({ type }) => type === "alarm").map(ofOpen),
    ...areas("arming"),
    deaf.length && { state: "fault", text: `Not watched: ${some(deaf.map(({ place, why }) => `${place}, ${why}`), 1)}`, link: "#site" },
    unseen.length && {
      state: "unseen",
      text: `${kinds.map((each) => count(...each)).join(" and ")} ended unacknowledged`,
      more: `${title(unseen[0])}, ${briefly(unseen[0].started)}`,
      link: unseen.length > 1 ? "#incidents?show=waiting" : linkTo(unseen[0]),
    },
    broken.length && { state: "fault", text: site.now.connected === false ? "Alarms cannot reach the broker" : sentence(broken[0]), link: "#site" },
    ...areas("disarmed"),
    ...held,
    faulty().length && { state: "fault", text: `Faulty: ${some(faulty(), 1)}`, link: "#site" },
  ].filter(Boolean);
}

function allClear() {
  const armed = Object.values(site.now.areas).map(({ area, mode }) => `${area} is armed (${mode})`);
  // Other sites' detectors have no state here, so only the areas show what of them is left out.
  const inPart = ({ mode, bypassed }) => bypassed.length || (mode !== "away" && site.plan.remote.length);
  const everywhere = Object.values(site.now.states).every(({ state }) => state === "clear") && !Object.values(site.now.areas).some(inPart);
  return { state: "clear", text: everywhere ? "All clear" : "Clear where armed", more: [...armed, ...(everywhere ? ["Every place is watched"] : [])].join(" · ") };
}

const tile = (name, link, state, value) => element(
  "a", { href: link, "data-state": state, "data-key": name }, element("strong", {}, value), element("span", {}, name),
);

function counts(facts) {
  const one = (name, link, list, state, value = list?.length) => tile(name, link, list ? (list.length ? state : "none") : "unknown", list ? String(value) : "?");
  const overflows = facts && site.now.unacknowledged.length >= MOST_RECENT;
  return [
    one("Open now", "#incidents?show=open", facts?.open, "alarm"),
    one("Unacknowledged", "#incidents?show=waiting", facts?.waiting, "alarm", `${facts?.waiting.length}${overflows ? "+" : ""}`),
    one("Unwatched", "#site", facts?.deaf, "fault"),
    one("Output faults", "#site", facts?.broken, "fault"),
  ];
}

export function showTop(lost) {
  const { plan, now } = site;
  const facts = now && { open: records().entries.filter(isOpen), waiting: waitingEntries(), deaf: unwatched(), broken: troubles() };
  const [first = now ? allClear() : { state: "unknown", text: lost }, ...rest] = facts ? findings(facts) : [];
  const text = `${SIGNS[first.state]} ${first.text}`;
  const others = rest.slice(0, 2).map((each) => each.text).concat(rest.length > 2 ? `${rest.length - 2} more` : []);
  byId("verdict").dataset.state = first.state;
  // A screen reader would otherwise read out each second of a countdown.
  byId("summary").ariaLive = /\d:\d\d$/.test(text) ? "off" : "polite";
  fill(byId("summary"), [first.link ? element("a", { href: first.link }, text) : text]);
  setText(byId("besides"), [first.more, ...others].filter(Boolean).join(" · "));
  fill(byId("urgent"), [silenceButton(), first.button]);
  fill(byId("counts"), counts(facts));
  setText(byId("clock"), now ? namedClock(nowMs()) : "");
  if (plan) setText(byId("site-name"), plan.replay ? `${plan.site}, replayed` : plan.site);
  document.title = [text, plan?.site, "Tocsin"].filter(Boolean).join(" · ");
}
