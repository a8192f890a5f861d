// Commands. A button names its action in `data-action`, and carries its keys in `data-keys`.

import { byId, element, setText } from "./dom.js";

const PATIENCE_MS = 15000;
const ANSWER_MS = 10000;
const STORED = "control-token"; // kept for this tab only, and never in a cookie

// Each form's title, its button, and its fields with their first values.
const FORMS = {
  unlock: { title: "Unlock the controls", submit: "Unlock", fields: { token: "" } },
  shelve: { title: "Shelve", submit: "Shelve", fields: { place: "", duration: "1h", reason: "" } },
  disarm: { title: "Disarm", submit: "Disarm", fields: { place: "", duration: "", reason: "" } },
  arm: { title: "Arm", submit: "Arm", fields: { delay: "30s", reason: "" } },
  mark: { title: "Mark this alarm", submit: "Mark", fields: { mark: "nuisance", reason: "" } },
  relearn: { title: "Relearn", submit: "Relearn", fields: { duration: "", undo: "", reason: "" } },
  "walk-test": { title: "Walk-test", submit: "Start", fields: { duration: "15m", reason: "" } },
};
// What an empty duration means.
const DURATIONS = { disarm: "12h, or until its schedule arms it", relearn: "as long as its calibration took" };
// What will happen, where that is too long for a list's entry on a phone.
const HINTS = {
  mark: "A nuisance teaches the detector to pass over alarms like it at that place. An open alarm is accepted, and ends.",
  relearn: "Keep the site quiet while it learns. The present calibration watches until then.",
  undo: "If it is learning, it stops. Otherwise it goes back to its previous calibration.",
};

let plan = null;
let dismissal;
let asked = null; // the action and keys that the open form is for

export const isUnlocked = () => Boolean(plan?.control && sessionStorage.getItem(STORED));

/** A button for a command. One without a form, or that undoes something, is obeyed at once. */
export function commandButton(label, action, keys) {
  return element("button", { type: "button", "data-action": action, "data-keys": JSON.stringify(keys) }, label);
}

async function post(path, body, token = sessionStorage.getItem(STORED)) {
  try {
    const response = await fetch(`api/${path}`, {
      method: "POST",
      headers: { "Content-Type": "application/json", "X-Tocsin-Control": encodeURIComponent(token) },
      body: JSON.stringify(body),
      referrerPolicy: "same-origin", // or some browsers would not say which origin this is
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    if (response.status === 403) sessionStorage.removeItem(STORED);
    return await response.json();
  } catch {
    return { ok: false, text: "The daemon did not answer. Check the state before you try again." };
  }
}

function tell({ ok, text }) {
  byId("answer").hidden = !text;
  byId("answer").dataset.state = ok ? "" : "fault";
  setText(byId("answer"), `${ok ? "" : "✕ "}${text}`);
  clearTimeout(dismissal); // an old answer would pass for how things stand
  if (ok) dismissal = setTimeout(() => tell({ text: "" }), ANSWER_MS);
}

/** Undoing takes no time, so a duration that was typed is neither shown nor sent. */
function showChoice() {
  const { submit, fields } = FORMS[asked.action];
  const { undo, duration } = byId("form").elements;
  duration.disabled = Boolean(undo.value);
  duration.closest("label").hidden = duration.disabled || !("duration" in fields);
  setText(byId("form-submit"), undo.value ? "Undo" : submit);
  setText(byId("form-hint"), HINTS[undo.value ? "undo" : asked.action] ?? "");
  setText(byId("form-error"), "");
}

function openForm(action, keys) {
  const { title, fields } = FORMS[action];
  asked = { action, keys };
  setText(byId("form-title"), [title, keys.target].filter(Boolean).join(" "));
  for (const field of byId("form").querySelectorAll("[name]")) {
    field.closest("label").hidden = !(field.name in fields);
    field.value = fields[field.name] ?? "";
    if (field.name === "duration") field.placeholder = DURATIONS[action] ?? "";
    field.required = action === "shelve" && ["duration", "reason"].includes(field.name);
    if (field.name === "reason") field.placeholder = field.required ? "Required" : "";
  }
  showChoice();
  const places = plan.detectors.find(({ name }) => name === keys.target)?.places ?? [];
  byId("places").replaceChildren(...places.map((value) => element("option", { value })));
  byId("dialog").showModal();
}

async function submitForm(event) {
  event.preventDefault();
  const { action, keys } = asked;
  const given = [...new FormData(byId("form"))].map(([name, value]) => [name, value.trim()]);
  const { token = "", place, undo, ...fields } = Object.fromEntries(given.filter(([, value]) => value));
  const command = { action, ...keys, ...fields };
  if (place) command.target += `/${place}`;
  if (undo) command.undo = true;
  byId("form-submit").disabled = true;
  const answer = await (action === "unlock" ? post("unlock", {}, token) : post("command", command));
  byId("form-submit").disabled = false;
  if (!answer.ok) return setText(byId("form-error"), `✕ ${answer.text}`);
  if (action === "unlock") sessionStorage.setItem(STORED, token);
  byId("dialog").close();
  return tell(answer);
}

export function showControl(newPlan) {
  plan = newPlan;
  byId("lock").hidden = !plan.control;
  setText(byId("lock"), isUnlocked() ? "Lock" : "Unlock");
}

byId("form").addEventListener("submit", submitForm);
byId("form").elements.undo.addEventListener("change", showChoice);
byId("form-cancel").addEventListener("click", () => byId("dialog").close());
byId("dialog").addEventListener("close", () => { if (!byId("dialog").open) byId("form").reset(); });
byId("answer").addEventListener("click", () => tell({ text: "" }));
byId("lock").addEventListener("click", () => (isUnlocked() ? sessionStorage.removeItem(STORED) : openForm("unlock", {})));
document.addEventListener("click", async ({ target }) => {
  const { action, keys } = target.closest("button")?.dataset ?? {};
  if (action in FORMS && !JSON.parse(keys).undo) openForm(action, JSON.parse(keys));
  else if (action) tell(await post("command", { action, ...JSON.parse(keys) }));
});
