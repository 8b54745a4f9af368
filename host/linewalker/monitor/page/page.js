import { byId, setText, when } from "./dom.js";
import { panelsOf, plot, shownAtFirst } from "./plots.js";
import { drawSchematic } from "./schematic.js";
import { complain, repeat, request, watch } from "./session.js";
import { ownAlarms, showSections, showTables } from "./tables.js";

const STATE_MS = 200;
const TREND_MS = 2000;
const FIRST_SPANS_S = { feed: 60, line: 28800, compartments: 600, network: 86400 };

let state = null;
let past = null;
let drawing = null;
let drawn = "";
let newestCapture = 0;
let usual = new Set();
const chosen = new Map(); // the channels that the operator has ticked or cleared

const eventOf = (id) => [...state.events, ...(past?.events ?? [])].find((event) => event.id === id);

const actions = {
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

async function refresh() {
  drawing ??= await request("api/schematic");
  const first = !state;
  state = await request("api/state");
  if (first) chooseSpan();
  setText(byId("cover"), `${state.cover.words}${state.calibration && ` (${state.calibration})`}`);
  showSections(byId("limits"), state.cover.table.length ? [{ rows: state.cover.table }] : []);
  const faults = state.events.filter((event) => event.kind !== "sensor" && (state.live ? event.end_s === null : !event.withdrawn));
  usual = shownAtFirst(state.channels, faults.flatMap((event) => event.sensors));
  showTables(state, past, actions);
  const width = Math.round(byId("schematic").getBoundingClientRect().width);
  const picture = JSON.stringify([faults.map(({ words, sensors }) => [words.headline, words.why, sensors]), state.channels.map(({ status }) => status), width]);
  if (picture !== drawn) drawSchematic(byId("schematic"), drawing, state.channels, faults, width);
  drawn = picture;
  return [state, state.site, ownAlarms(state)];
}

// An analysed log is shown whole.
function chooseSpan() {
  const whole = Math.max(Math.ceil(state.t_s), 1);
  if (!state.live) byId("span").append(new Option("whole log", whole));
  byId("span").value = state.live ? FIRST_SPANS_S[drawing.kind] ?? 600 : whole;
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
  if (state.cover.has_balances) showSections(byId("balances"), (await request("api/balances")).sections);
  byId("balances").parentNode.hidden = !state.cover.has_balances;
  const channels = state.channels.filter(({ name }) => actions.isShown(name));
  await plot(byId("trends"), panelsOf(channels, values, t_s.map(date)), marks, axis, query);
}

for (const id of ["span", "until"]) byId(id).addEventListener("change", () => refreshPlots().catch(complain));
byId("now").addEventListener("click", () => {
  byId("until").value = "";
  refreshPlots().catch(complain);
});

byId("all-sites").hidden = !location.pathname.includes("/sites/");

// It may come back with another site file.
watch(refresh, STATE_MS, () => ([drawing, drawn] = [null, ""]));
// The banner tells of a lost connection.
repeat(refreshPlots, () => (byId("trends").children.length || chosen.size ? TREND_MS : STATE_MS), () => {});
