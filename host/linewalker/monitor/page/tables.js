import { TONES, byId, html, setRows, when } from "./dom.js";

const SHELVES = [["15 min", 900], ["1 h", 3600], ["8 h", 28800], ["24 h", 86400]];

const row = (key, kind, ...cells) => html("tr", { "data-key": key, class: kind }, ...cells);
const cell = (kind, ...children) => html("td", { class: kind }, ...children);
const tag = (tone, text) => cell("tight", html("span", { class: `tag ${tone}` }, text));
const button = (text, onclick, kind = "") => html("button", { class: kind, onclick }, text);

function eventButtons(event, actions) {
  if (!event) return [];
  const data = { "data-event": event.id };
  return [
    event.captured && html("button", { ...data, onclick: () => actions.showCapture(event) }, "Capture"),
    event.closable && html("button", { ...data, onclick: () => actions.close(event) }, "Repaired"),
  ];
}

function alarmRow(alarm, state, actions) {
  const { key } = alarm;
  const event = state.events.find(({ id }) => id === alarm.event);
  const shelved = alarm.state === "shelved";
  const shelve = (change) => actions.post("api/alarms/shelve", { key, for_s: Number(change.target.value) });
  const words = { returned: "returned, unacknowledged", shelved: `shelved until ${when(alarm.shelved_until, state.time)}` };
  return row(key, alarm.state,
    tag(alarm.active && !shelved ? alarm.priority : "", alarm.priority),
    cell("tight", when(alarm.raised, state.time)),
    cell("", html("span", { class: "what" }, alarm.text, alarm.count > 1 && ` (${alarm.count} times)`),
      event?.why && html("small", {}, event.why)),
    cell("tight soft", words[alarm.state] ?? alarm.state),
    cell("tight number",
      !alarm.acknowledged && !shelved && button("Acknowledge", () => actions.post("api/alarms/acknowledge", { key }), "first"),
      shelved && button("Unshelve", () => actions.post("api/alarms/unshelve", { key })),
      !shelved && html("select", { "aria-label": "Shelve", onchange: shelve },
        html("option", { hidden: "" }, "Shelve"),
        ...SHELVES.map(([text, value]) => html("option", { value }, text))),
      ...eventButtons(event, actions)));
}

function channelRow({ name, value, unit, status, fault }) {
  return row(name, "",
    cell("", name),
    cell("number", value === null ? "–" : value.toPrecision(5)),
    cell("tight soft", unit),
    tag(TONES[status], fault ?? status));
}

function unitRow(unit) {
  const lost = [[unit.missed_samples, "samples missed"], [unit.dropped_events, "events dropped"]];
  const facts = [`unit ${unit.unit}`, unit.runtime, unit.simulated && "simulated inputs",
    ...lost.map(([count, text]) => count && `${count} ${text}`)];
  return row(unit.name, "",
    cell("", html("span", { title: unit.bus }, unit.name), html("small", {}, facts.filter(Boolean).join(", "))),
    tag({ good: "", waiting: "absent" }[unit.state] ?? "high", unit.state));
}

function eventRow(event, state, actions) {
  const end = event.end_s === null ? "open" : `ended ${when(event.raised + event.end_s - event.start_s, state.time)}`;
  return row(event.id, "",
    cell("", event.headline, html("small", {}, `no. ${event.id}, ${when(event.raised, state.time)}, ${end}`)),
    cell("tight", eventButtons(event, actions)[0]));
}

export function showTables(state, actions) {
  setRows(byId("alarms"), state.alarms.map((alarm) => alarmRow(alarm, state, actions)));
  const faultyFirst = [...state.channels].sort((a, b) => !a.fault - !b.fault);
  setRows(byId("channels"), faultyFirst.map(channelRow));
  setRows(byId("units"), state.units.map(unitRow));
  setRows(byId("events"), state.events.map((event) => eventRow(event, state, actions)).reverse());
  setRows(byId("journal"), state.journal.map((entry, i) =>
    row(i, "", cell("tight soft", when(entry.time, state.time)), cell("", `${entry.action}: ${entry.text}`))).reverse());
}
