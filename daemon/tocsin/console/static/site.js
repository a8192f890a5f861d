// What the page knows of the site. While `now` is null nothing is known, and each part says so.

import { flagPlace, trouble } from "./formatting.js";
import { nowMs } from "./times.js";

// `control` holds while the daemon takes commands, which it does even if its engine has stalled.
export const site = { plan: null, now: null, control: false };

const SILENT_MS = 2000;
const heard = new Map(); // each source's latest time, and when the page first saw that

export function noteData(now) {
  for (const [source, time] of Object.entries(now.heard)) {
    if (heard.get(source)?.time !== time) heard.set(source, { time, seenMs: Date.now() });
  }
}

/** The data's time now. It runs on while every source is silent, so that a chart shows the gap. */
export function dataMs() {
  const runOn = ({ seenMs }) => (site.plan.replay ? 0 : Math.max(0, Date.now() - seenMs - SILENT_MS));
  return heard.size ? Math.max(...[...heard.values()].map((each) => Date.parse(each.time) + runOn(each))) : nowMs();
}

export const detectorNamed = (name) => site.plan.detectors.find((each) => each.name === name);

export const joinPlace = (detector, place) => (place ? `${detector}/${place}` : detector);

function unwatchedOf({ name, fibre }, state) {
  if (!state || state.state === "learning") return [{ place: name, why: state ? "still learning" : "no state yet" }];
  const flags = state.unwatched ?? [];
  const kinds = [...new Set(flags.map(({ kind }) => trouble(kind)))].join(", ");
  if (flags.length && !state.partly_watched) return [{ place: name, why: kinds }];
  const zonesAt = ([a, b]) => fibre.zones.filter(({ metres }) => metres[0] <= b && a <= metres[1]).map((zone) => zone.name);
  const found = flags.map((flag) => {
    const zones = flag.position_m ? zonesAt(flag.position_m) : [];
    return { place: `${name} ${flagPlace(flag)}${zones.length ? ` (${zones.join(", ")})` : ""}`, why: trouble(flag.kind) };
  });
  // With `min_sensors`, a detector may be clear although one of its zones is deaf.
  const zones = Object.keys(state.zones ?? {}).filter((zone) => state.zones[zone] === "fault");
  if (!found.length && zones.length) return zones.map((zone) => ({ place: joinPlace(name, zone), why: "cannot hear" }));
  return found.length || !(state.state === "fault" || state.reason) ? found : [{ place: name, why: "in fault" }];
}

/** The places where an intruder could now go unheard, though nobody has excused them. */
export function unwatched() {
  const own = site.plan.detectors.flatMap((detector) => {
    const state = site.now.states[detector.name];
    return unwatchedOf(detector, state).map((each) => ({ ...each, detector: detector.name, advice: state?.reason }));
  });
  const inAreas = new Set(Object.values(site.now.areas).flatMap((area) => area.unwatched));
  return [...own, ...[...inAreas].filter((place) => site.plan.remote.includes(place.split("/")[0])).map((place) => ({ place, why: "at another site" }))];
}

/** Failed sensors that leave no place unwatched, since others cover for them or the place is switched off. */
export function faulty() {
  const watching = Object.values(site.now.states).filter((state) => !state.unwatched?.length);
  return watching.flatMap(({ detector, faulty: flags }) => flags.map((flag) => `${detector} ${flagPlace(flag)}, ${trouble(flag.kind)}`));
}

/** What keeps alarms from being delivered or stored, and the daemon's other troubles. */
export function troubles() {
  const { connected, troubles: told } = site.now;
  const untold = connected === false && !told.some((text) => text.startsWith("no broker"));
  return untold ? [`no broker at ${site.plan.broker}`, ...told] : told;
}

/** Each shelf and disarming, but for those that go with an area's state. */
export function suppressions() {
  const own = ({ detector, suppressed = [] }) => suppressed.filter((each) => !each.area).map((each) => ({ ...each, detector }));
  return Object.values(site.now.states).flatMap(own);
}
