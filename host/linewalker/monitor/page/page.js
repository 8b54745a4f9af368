import { byId, setText, when } from "./dom.js";
import { plot } from "./plots.js";
import { drawSchematic } from "./schematic.js";
import { showTables } from "./tables.js";

const STATE_MS = 200;
const TREND_MS = 2000;
const PATIENCE_MS = 5000;

let state = null;
let drawing = null;
let drawn = "";
let newestCapture = 0;

async function request(path, body) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(path, {
    method: body ? "POST" : "GET",
    headers: { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  byId("login").hidden = response.status !== 401;
  const reply = await response.json();
  if (!response.ok) throw new Error(reply.detail);
  return reply;
}

const complain = (error) => setText(byId("problem"), `That did not work: ${error.message}`);

const actions = {
  post: (path, body) => request(path, body).then(() => setText(byId("problem"), ""), complain),
  close(event) {
    if (confirm(`End event ${event.id} (${event.headline})? Do so only once the fault is repaired.`)) {
      actions.post(`api/events/${event.id}/close`, {});
    }
  },
  showCapture: (event) => showCapture(event).then(
    () => byId("capture-panel").scrollIntoView({ block: "nearest" }), complain),
};

async function showCapture(event) {
  const { t_s, values } = await request(`api/events/${event.id}/capture`);
  const named = (channel) => channel.name === event.channel;
  const channels = state.channels.filter((channel) => channel.measures === "pressure" || named(channel));
  byId("capture-panel").hidden = false;
  byId("capture").dataset.revision = event.id;
  setText(byId("capture-title"), `${event.headline}; raw samples at ${when(event.raised, state.time)}`);
  const x = t_s.map((t) => 1000 * (t - event.start_s));
  await plot(byId("capture"), channels, values, x, [0], { title: { text: "ms from the alarm" } });
}

function verdict() {
  const calling = state.alarms.filter((alarm) => alarm.active && alarm.state !== "shelved");
  const worst = calling.find(({ priority }) => priority === "high") ?? calling.find(({ priority }) => priority === "medium");
  if (worst) {
    const more = calling.length > 1 ? ` (and ${calling.length - 1} more)` : "";
    return [worst.priority, worst.text[0].toUpperCase() + worst.text.slice(1) + more];
  }
  if (state.cover.blind) return ["blind", state.cover.summary];
  const shelved = state.alarms.filter((alarm) => alarm.active && alarm.state === "shelved").length;
  return shelved ? ["blind", `Shelved, and still active: ${shelved}`] : ["", "No fault found"];
}

function announce(tone, text) {
  byId("verdict").className = tone;
  setText(byId("verdict"), text);
  byId("main").classList.toggle("stale", tone === "lost");
}

async function refresh() {
  drawing ??= await request("api/schematic");
  const first = !state;
  state = await request("api/state");
  if (first) byId("span").value = { feed: 60, line: 28800, compartments: 600, network: 86400 }[drawing.kind];
  const unseen = state.alarms.filter((alarm) => alarm.state === "unacknowledged").length;
  document.title = `${unseen ? `(${unseen}) ` : ""}${state.site} - Linewalker`;
  setText(byId("site"), state.site);
  setText(byId("clock"), when(state.time));
  setText(byId("cover"), state.cover.summary);
  announce(...verdict());
  showTables(state, actions);
  const faults = state.events.filter((event) => event.end_s === null && event.kind !== "sensor");
  const picture = JSON.stringify([faults, state.channels.map(({ status }) => status)]);
  if (picture !== drawn) drawSchematic(byId("schematic"), drawing, state.channels, faults);
  drawn = picture;
}

async function refreshPlots() {
  if (!state || !window.Plotly || document.hidden) return;
  const captured = state.events.findLast((event) => event.captured);
  if (captured && captured.id > newestCapture) {
    await showCapture(captured);
    newestCapture = captured.id;
  }
  const span_s = Number(byId("span").value);
  const { t_s, values } = await request(`api/trend?span_s=${span_s}`);
  const date = (t) => new Date(1000 * (state.time - state.t_s + t));
  const from = Math.max(state.t_s - span_s, 0);
  const marks = state.events.filter((event) => event.start_s > from).map((event) => date(event.start_s));
  byId("trends").dataset.revision = span_s;
  await plot(byId("trends"), state.channels, values, t_s.map(date), marks, { type: "date" });
}

async function repeat(job, pause_ms, failed) {
  for (;;) {
    await job().catch(failed);
    await new Promise((resume) => setTimeout(resume, pause_ms()));
  }
}

byId("login").addEventListener("submit", (submit) => {
  submit.preventDefault();
  sessionStorage.setItem("token", byId("token").value.replace(/[^!-~]/g, ""));
});
byId("span").addEventListener("change", () => refreshPlots().catch(complain));

repeat(refresh, () => STATE_MS, () => {
  const since = state ? ` since ${when(state.time, state.time)}: what is shown is old` : "";
  announce("lost", byId("login").hidden ? `No contact with the monitor${since}` : "Enter this monitor's token");
  // It may come back with another site file.
  [drawing, drawn] = [null, ""];
});
// The banner tells of a lost connection.
repeat(refreshPlots, () => (byId("trends").data ? TREND_MS : STATE_MS), () => {});
