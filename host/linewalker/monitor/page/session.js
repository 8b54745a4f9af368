// What every page shares: the token, the banner, requests, and what an operator is asked.
import { byId, html, setText, when } from "./dom.js";
import { call } from "./sound.js";

const PATIENCE_MS = 5000;
const LOST_MS = 10000; // a monitor that restarts is back sooner
const PROBLEM_MS = 10000;

let isLocked = false;
let problemTimer = null;

export async function request(path, body) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(path, {
    method: body ? "POST" : "GET",
    headers: { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  isLocked = response.status === 401;
  byId("login").hidden = !isLocked;
  byId("main").hidden = isLocked;
  byId("sign-out").hidden = isLocked || !token;
  const reply = await response.json();
  if (!response.ok) throw new Error(reply.detail);
  return reply;
}

export function complain(error) {
  setText(byId("problem"), error ? `That did not work: ${error.message}` : "");
  clearTimeout(problemTimer);
  if (error) problemTimer = setTimeout(complain, PROBLEM_MS);
}

async function signed(path, body) {
  await request(path, { ...body, by: byId("by").value, comment: byId("comment").value });
  byId("comment").value = "";
  complain(null);
}

export const post = (path, body) => signed(path, body).catch(complain);

// A form that does nothing until its button is pressed. `action` gives the path and body to post.
export function ask(title, text, fields, verb, action) {
  const problem = html("p", { class: "problem", role: "alert" });
  const onsubmit = (submit) => {
    submit.preventDefault();
    signed(...action(Object.fromEntries(new FormData(submit.target)))).then(
      () => dialog.close(), (error) => setText(problem, `That did not work: ${error.message}`));
  };
  const dialog = html("dialog", { onclose: () => dialog.remove() },
    html("form", { onsubmit, oninput: () => setText(problem, "") },
      html("h3", {}, title), html("p", {}, text), ...fields, problem,
      html("div", { class: "buttons" },
        html("button", { type: "button", onclick: () => dialog.close() }, "Cancel"),
        html("button", { class: "main" }, verb))));
  document.body.append(dialog);
  dialog.showModal();
}

function announce(tone, text) {
  byId("verdict").className = tone;
  setText(byId("verdict"), text);
  byId("main").classList.toggle("stale", tone === "lost");
}

export async function repeat(job, pause_ms, failed) {
  for (;;) {
    await job().catch(failed);
    await new Promise((resume) => setTimeout(resume, pause_ms()));
  }
}

// `refresh` draws the page, and gives its state, its name and the alarms that it lists.
export function watch(refresh, pause_ms, lost = () => {}) {
  let [last, heard, wasLost] = [null, 0, false];
  repeat(async () => {
    const [state, name, alarms] = await refresh();
    const unseen = alarms.filter((alarm) => alarm.state === "unacknowledged");
    call(["high", "medium"].find((level) => unseen.some(({ priority }) => priority === level)));
    document.title = `${unseen.length ? `(${unseen.length}) ` : ""}${name} - Linewalker`;
    document.body.classList.toggle("read-only", state.read_only);
    byId("read-only").hidden = !state.read_only;
    byId("alarms").dataset.empty = state.live === false ? "An analysed log raises none. See its events below." : "No alarms.";
    setText(byId("site"), name);
    setText(byId("clock"), when(state.time));
    announce(state.banner.tone, state.banner.text);
    if (wasLost) complain(null);
    [last, heard, wasLost] = [state, performance.now(), false];
  }, () => pause_ms, () => {
    const since = last ? ` since ${when(last.time, last.time)}: what is shown is old` : "";
    const wrong = sessionStorage.getItem("token") ? "That token is not accepted. " : "";
    announce("lost", isLocked ? `${wrong}Enter this monitor's token to see its alarms` : `No contact with the monitor${since}`);
    if (last && performance.now() > heard + LOST_MS) call("medium");
    wasLost = true;
    lost();
  });
}

byId("login").addEventListener("submit", (submit) => {
  submit.preventDefault();
  sessionStorage.setItem("token", byId("token").value.replace(/[^!-~]/g, "") || "none");
  byId("token").value = "";
});
byId("sign-out").addEventListener("click", () => {
  sessionStorage.removeItem("token");
  location.reload();
});
byId("by").value = localStorage.getItem("by") ?? "";
byId("by").addEventListener("input", () => localStorage.setItem("by", byId("by").value));
