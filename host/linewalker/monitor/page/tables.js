import { close, correct, resetTrip, shelve, takeOutOfService } from "./actions.js";
import { TONES, byId, html, setRows, when } from "./dom.js";
import { post } from "./session.js";

const row = (key, ...cells) => html("tr", { "data-key": key }, ...cells);
const cell = (kind, ...children) => html("td", { class: kind }, ...children);
const tag = (tone, text) => html("span", { class: `tag ${tone}` }, text);
const button = (text, onclick, kind = "") => html("button", { class: `act ${kind}`, onclick }, text);
const signed = ({ by, comment }) => `${by && ` by ${by}`}${comment && `: “${comment}”`}`;

// Without those that are part of another, so that one fault is one row.
export const ownAlarms = ({ alarms }) => alarms.filter(({ part_of }) => !alarms.some(({ key }) => key === part_of));

function captureButton(event, actions) {
  const attributes = { class: "control", "data-event": event?.id, onclick: () => actions.showCapture(event.id) };
  return actions && (event?.captured || event?.plotted) && html("button", attributes, "Capture");
}

// What its handler needs is among its attributes, so that it is replaced when that changes.
function closeButton(url, event) {
  const attributes = { class: "act", "data-event": [event.id, event.closable, event.end_s, event.words.headline], onclick: () => close(url, event) };
  return !event.withdrawn && html("button", attributes, event.closable && event.kind !== "contamination" ? "Repaired" : event.closed_as ? "Reclassify" : "Close");
}

const story = ({ words }) => [words.why, words.began, words.lost, words.closed].filter(Boolean).join(" ");

function explanation(why, advice, details) {
  return [
    html("div", { class: "why" }, why),
    html("div", { class: "advice" }, advice && html("b", {}, "What to do: "), advice),
    html("div", {}, details && html("details", {}, html("summary", {}, "Details"), html("span", {}, details))),
  ];
}

// On the overview an alarm has its `site` and that site's `url`.
export function alarmRow(alarm, state, actions) {
  const { key, site, url = "" } = alarm;
  const event = state.events.find(({ id }) => id === alarm.event);
  const shelved = alarm.state === "shelved";
  const words = { returned: "returned, unacknowledged", shelved: `shelved until ${when(alarm.shelved_until, state.time)}` };
  const parts = state.alarms.filter(({ part_of, text }) => part_of === key && !alarm.text.includes(text));
  const details = event?.words.details ?? parts.map(({ text }) => text).join("; ");
  return html("div", { "data-key": url + key, class: `alarm ${alarm.state}` },
    html("div", { class: "when" }, tag(alarm.active && !shelved ? alarm.priority : "", alarm.priority), when(alarm.raised, state.time)),
    html("div", { class: "text" },
      html("div", { class: "what" }, site && html("a", { href: url }, site), site && ": ", alarm.text, alarm.count > 1 && ` (${alarm.count} times)`),
      ...explanation(event && story(event), event?.words.advice ?? alarm.advice, details)),
    html("div", { class: "state soft" }, (words[alarm.state] ?? alarm.state) + signed(alarm)),
    html("div", { class: "buttons" },
      !alarm.acknowledged && !shelved && button("Acknowledge", () => post(`${url}api/alarms/acknowledge`, { key }), "first"),
      shelved && button("Unshelve", () => post(`${url}api/alarms/unshelve`, { key })),
      !shelved && html("button", { class: "act", "data-text": alarm.text, onclick: () => shelve(url, alarm) }, "Shelve"),
      key.startsWith("trip:") && alarm.active && button("Reset trip", () => resetTrip(url, alarm)),
      captureButton(event, actions),
      event && closeButton(url, event)));
}

function channelRow(channel, state, actions) {
  const { name, value, unit, status, fault, problem, out_of_service, factor, offset } = channel;
  const small = (title, sign, onclick) => html("button", { class: "small", title, "aria-label": `${title}: ${name}`, "data-factor": factor, onclick }, sign);
  const shown = actions.isShown(name);
  const box = { type: "checkbox", class: "control", onchange: () => actions.show(name, !shown), ...(shown && { checked: "" }) };
  const corrections = [factor !== 1 && `factor ${factor}`, offset && `zero moved by ${offset.toPrecision(3)} ${unit}`];
  const note = out_of_service ? `since ${when(out_of_service.time, state.time)}${signed(out_of_service)}` : problem ?? corrections.filter(Boolean).join(", ");
  return row(name,
    cell("", html("label", {}, html("input", box), name), html("small", {}, note)),
    cell("number", value === null ? "–" : value.toPrecision(5)),
    cell("tight soft", unit),
    cell("tight", out_of_service ? tag("absent", "out of service") : tag(TONES[status], fault ?? status)),
    state.live && cell("tight act",
      out_of_service ? small("Put back in service", "↺", () => post("api/channels/in-service", { channel: name }))
        : small("Take out of service", "⊘", () => takeOutOfService(channel)),
      small("Re-zero, or enter a factor", "±", () => correct(channel, state))));
}

function unitRow(unit) {
  const lost = [[unit.missed_samples, "samples missed"], [unit.dropped_events, "events overwritten unread"]];
  const facts = [unit.unit === null ? unit.bus : `unit ${unit.unit}`, unit.runtime, unit.simulated && "simulated inputs",
    ...lost.map(([count, text]) => count && `${count} ${text}`)];
  return row(`unit ${unit.name}`,
    cell("", html("span", { title: unit.bus }, unit.name), html("small", {}, facts.filter(Boolean).join(", "))),
    cell("tight", tag({ good: "", waiting: "absent", degraded: "medium" }[unit.state] ?? "high", unit.state)));
}

function receiverRow({ name, waiting, dropped, failure }) {
  const facts = ["receives alarms", waiting && `${waiting} waiting`, dropped && `${dropped} dropped from a full queue`, failure];
  return row(`receiver ${name}`,
    cell("", name, html("small", {}, facts.filter(Boolean).join(", "))),
    cell("tight", failure ? tag("medium", "failing") : tag("", "good")));
}

function eventRow(event, state, actions) {
  const end = event.end_s === null ? "open" : `ended ${when(event.raised + event.end_s - event.start_s, state.time)}`;
  const { headline, why, began, lost, closed, details } = event.words;
  return row(event.id,
    cell(event.withdrawn ? "soft" : "", headline,
      html("small", {}, `no. ${event.id}, ${when(event.raised, state.time)}, ${end}. ${began} ${lost} ${closed}`),
      html("details", {}, html("summary", {}, "Details"), html("span", {}, `${why} ${details}`))),
    cell("tight", html("div", { class: "buttons stacked" }, captureButton(event, actions), closeButton("", event))));
}

// Tables whose first row is a heading. One with a title is folded away under it.
export function showSections(root, sections) {
  setRows(root, sections.map(({ title, text, rows }, i) => {
    const table = html("table", { class: "figures" }, ...rows.map((cells, at) => html("tr", {}, ...cells.map((each) => html(at ? "td" : "th", {}, each)))));
    const parts = [html("div", { class: "scroll" }, table), text && html("p", {}, text)];
    return html(title ? "details" : "div", { "data-key": title ?? i }, title && html("summary", {}, title), ...parts);
  }));
}

// `past` has the events and journal of another time, if one is chosen.
export function showTables(state, past, actions) {
  setRows(byId("alarms"), ownAlarms(state).map((alarm) => alarmRow(alarm, state, actions)));
  const isSound = ({ fault, problem, out_of_service }) => !(fault || problem || out_of_service);
  const faultyFirst = [...state.channels].sort((a, b) => isSound(a) - isSound(b));
  setRows(byId("channels"), faultyFirst.map((channel) => channelRow(channel, state, actions)));
  setRows(byId("units"), [...state.units.map(unitRow), ...state.receivers.map(receiverRow)]);
  const { events, journal } = past ?? state;
  setRows(byId("events"), events.map((event) => eventRow(event, state, actions)).reverse());
  setRows(byId("journal"), journal.map((entry, i) =>
    row(i, cell("stamp soft", when(entry.time, state.time)), cell("", entry.sentence))).reverse());
}
