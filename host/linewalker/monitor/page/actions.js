// What an operator can do. `url` is the site's, from the page that is open.
import { html } from "./dom.js";
import { ask } from "./session.js";

const SHELVES = { 900: "15 min", 3600: "1 h", 28800: "8 h", 86400: "24 h" };
const CLOSINGS = { real: "Real", false: "A false alarm", test: "A test" };

const choices = (name, options) => Object.entries(options).map(([value, text], _, all) =>
  html("label", {}, html("input", { type: "radio", name, value, required: "", ...(all.length === 1 && { checked: "" }) }), text));
const field = (text, attributes) => html("label", {}, text, html("input", attributes));
const number = (text, value) => field(text, { name: "value", type: "number", step: "any", value, required: "" });

export const shelve = (url, { key, text }) => ask(
  "Shelve this alarm", `${text}. It will not sound or send reminders for:`, choices("for_s", SHELVES), "Shelve it",
  ({ for_s }) => [`${url}api/alarms/shelve`, { key, for_s: Number(for_s) }]);

export function close(url, { id, words, closable, end_s }) {
  const effect = closable ? "This ends the event, so do it only once the fault is repaired. "
    : end_s === null ? "The readings still show it, so it stays open unless it is a false alarm. " : "";
  ask(`Close event ${id}`, `${words.headline}. ${effect}It was:`,
    [...choices("closed_as", CLOSINGS), field("Cause", { name: "cause", maxlength: 500 })], "Close it",
    (body) => [`${url}api/events/${id}/close`, body]);
}

export const resetTrip = (url, { key, text }) => ask(
  "Reset the trip", `${text}. A reset lets the plant run again.`, [], "Reset it",
  () => [`${url}api/trips/${encodeURIComponent(key.slice("trip:".length))}/reset`, {}]);

export const takeOutOfService = ({ name }) => ask(
  `Take ${name} out of service`, "It will not be used, and will raise no alarm.", [], "Take it out",
  () => ["api/channels/out-of-service", { channel: name }]);

export function correct({ name, unit, measures, factor }, { detects_on_node }) {
  const ways = { zero: `its true value now, in ${unit}`, factor: `its meter factor, which is now ${factor}` };
  if (!["flow", "demand"].includes(measures)) delete ways.factor;
  const node = detects_on_node ? "The node's own alarms and trip limits still use the raw reading. " : "";
  ask(`Correct ${name}`, `Detection goes on while a new baseline is learned. ${node}The number below is:`,
    [...choices("way", ways), number("Number", "")], "Correct it",
    ({ way, value }) => [`api/channels/${way}`, { channel: name, value: Number(value) }]);
}
