import { byId, setText, when } from "./dom.js";
import { panelsOf, plot, shownAtFirst } from "./plots.js";
import { drawSchematic } from "./schematic.js";
import { call } from "./sound.js";
import { ownAlarms, showTables } from "./tables.js";

const STATE_MS = 200;
const TREND_MS = 2000;
const PATIENCE_MS = 5000;
const LOST_MS = 10000; // a monitor that restarts is back sooner
const FIRST_SPANS_S = { feed: 60, line: 28800, compartments: 600, network: 86400 };

let state = null;
let past = null;
let drawing = null;
let drawn = "";
let newestCapture = 0;
let heard = 0;
let usual = new Set();
const chosen = new Map(); // the channels that the operator has ticked or cleared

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
const eventOf = (id) => [...state.events, ...(past?.events ?? [])].find((event) => event.id === id);

const actions = {
  post(path, body) {
    request(path, { ...body, by: byId("by").value, comment: byId("comment").value }).then(() => {
      byId("comment").value = "";
      setText(byId("problem"), "");
    }, complain);
  },
  close(id) {
    if (confirm(`End event ${id} (${eventOf(id).words.headline})? Do so only once the fault is repaired.`)) {
      actions.post(`api/events/${id}/close`, {});
    }
  },
  setInService(channel, inService) {
    if (inService || confirm(`Take ${channel} out of service? It will not be used, and will raise no alarm.`)) {
      actions.post(`api/channels/${inService ? "in" : "out-of"}-service`, { channel });
    }
  },
  showCapture: (id) => showCapture(eventOf(id)).then(
    () => byId("capture-panel").scrollIntoView({ block: "nearest" }), complain),
  isShown: (name) => chosen.get(name) ?? usual.has(name),
  show(name, shown) {
    chosen.set(name, shown);
    refreshPlots().catch(complain);
  },
};

async function showCapture(event) {
  let [panels, marks, title, source] = [[], [], "ms from the alarm", "raw samples"];
  if (event.plotted) {
    const figure = await request(`api/events/${event.id}/plot`);
    [panels, title, source] = [[{ title: figure.y_label, curves: figure.traces }], figure.x_label, figure.title];
  } else {
    const { t_s, values } = await request(`api/events/${event.id}/capture`);
    const channels = state.channels.filter(({ measures, name }) => measures === "pressure" || name === event.channel);
    [panels, marks] = [panelsOf(channels, values, t_s.map((t) => 1000 * (t - event.start_s))), [0]];
  }
  byId("capture-panel").hidden = false;
  setText(byId("capture-title"), `${source}, event ${event.id} at ${when(event.raised, state.time)}`);
  await plot(byId("capture"), panels, marks, { title }, event.id);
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
  heard = performance.now();
  if (first) byId("span").value = FIRST_SPANS_S[drawing.kind] ?? 600;
  const unseen = ownAlarms(state).filter((alarm) => alarm.state === "unacknowledged");
  call(["high", "medium"].find((level) => unseen.some(({ priority }) => priority === level)));
  document.title = `${unseen.length ? `(${unseen.length}) ` : ""}${state.site} - Linewalker`;
  document.body.classList.toggle("read-only", state.read_only);
  byId("read-only").hidden = !state.read_only;
  setText(byId("site"), state.site);
  setText(byId("clock"), when(state.time));
  setText(byId("cover"), state.cover.words);
  announce(state.banner.tone, state.banner.text);
  usual = shownAtFirst(state.channels);
  showTables(state, past, actions);
  const faults = state.events.filter((event) => event.end_s === null && event.kind !== "sensor");
  const width = byId("schematic").parentNode.clientWidth;
  const picture = JSON.stringify([faults.map(({ words, ...rest }) => rest), state.channels.map(({ status }) => status), width]);
  if (picture !== drawn) drawSchematic(byId("schematic"), drawing, state.channels, faults, width);
  drawn = picture;
}

async function refreshPlots() {
  if (!state || !window.Plotly || document.hidden) return;
  const captured = state.events.findLast((event) => event.captured || event.plotted);
  if (captured && captured.id > newestCapture) {
    await showCapture(captured);
    newestCapture = captured.id;
  }
  const span_s = Number(byId("span").value);
  const until = new Date(byId("until").value) / 1000;
  const query = `span_s=${span_s}${until ? `&until=${until}` : ""}`;
  const { t_s, values, imbalance } = await request(`api/trend?${query}`);
  past = until ? await request(`api/history?${query}`) : null;
  byId("now").hidden = !until;
  for (const note of document.querySelectorAll(".window")) {
    setText(note, until ? `${when(until - span_s)} to ${when(until)}` : "");
  }
  const date = (t) => new Date(1000 * (state.time - state.t_s + t));
  const to = until ? until - state.time + state.t_s : state.t_s;
  const from = until ? to - span_s : Math.max(to - span_s, Math.min(t_s[0] ?? 0, to - 1));
  const marks = (past ?? state).events.filter((event) => !event.withdrawn).map((event) => date(event.start_s));
  const axis = { type: "date", range: [date(from), date(to)] };
  const x = imbalance.t_s.map(date);
  const curves = [{ name: "loss", x, y: imbalance.loss }, { name: "threshold", x, y: imbalance.threshold, dashed: true, alarm: true }];
  await plot(byId("imbalance"), x.length ? [{ title: `imbalance, ${imbalance.unit}`, curves, range: imbalance.limits }] : [], marks, axis, query);
  const channels = state.channels.filter(({ name }) => actions.isShown(name));
  await plot(byId("trends"), panelsOf(channels, values, t_s.map(date)), marks, axis, query);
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
byId("by").value = localStorage.getItem("by") ?? "";
byId("by").addEventListener("input", () => localStorage.setItem("by", byId("by").value));
for (const id of ["span", "until"]) byId(id).addEventListener("change", () => refreshPlots().catch(complain));
byId("now").addEventListener("click", () => {
  byId("until").value = "";
  refreshPlots().catch(complain);
});

repeat(refresh, () => STATE_MS, () => {
  const since = state ? ` since ${when(state.time, state.time)}: what is shown is old` : "";
  announce("lost", byId("login").hidden ? `No contact with the monitor${since}` : "Enter this monitor's token");
  if (state && performance.now() > heard + LOST_MS) call("medium");
  // It may come back with another site file.
  [drawing, drawn] = [null, ""];
});
// The banner tells of a lost connection.
repeat(refreshPlots, () => (byId("trends").children.length || chosen.size ? TREND_MS : STATE_MS), () => {});
