import { byId, html, setRows } from "./dom.js";
import { request, watch } from "./session.js";
import { alarmRow, ownAlarms } from "./tables.js";

const STATE_MS = 1000;

const card = ({ name, url, banner }) => html("a", { "data-key": name, class: `site ${banner.tone}`, ...(url && { href: url }) },
  html("b", {}, name), html("span", {}, banner.text));

watch(async () => {
  const state = await request("api/state");
  const of = (site) => ({
    time: state.time,
    alarms: state.alarms.filter((alarm) => alarm.site === site),
    events: state.events.filter((event) => event.site === site),
  });
  const alarms = state.alarms.filter((alarm) => ownAlarms(of(alarm.site)).includes(alarm));
  setRows(byId("alarms"), alarms.map((alarm) => alarmRow(alarm, of(alarm.site))));
  setRows(byId("sites"), state.sites.map(card));
  return [state, "All sites", alarms];
}, STATE_MS);
