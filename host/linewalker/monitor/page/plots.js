import { html } from "./dom.js";

const COLOURS = ["#1f6fb2", "#e08214", "#2e8b57", "#8e5ea2", "#17a2b8", "#8c6d31", "#d6619e", "#5a6673"];
const ALARM = "#c0392b";
const GRID = { gridcolor: "#eef1f4", zeroline: false };
const SHOWN_AT_FIRST = 5;
const PAPER_PX = 660;

// plotly reads tags in labels.
const asText = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const colour = (i) => COLOURS[i % COLOURS.length];
const quantity = ({ measures, unit }) => `${measures}, ${unit}`;

// Of each quantity, a few channels that are spread over the site, every faulty one, and those `involved`.
export function shownAtFirst(channels, involved) {
  const shown = new Set([...involved, ...channels.filter(({ fault }) => fault).map(({ name }) => name)]);
  for (const title of new Set(channels.map(quantity))) {
    const alike = channels.filter((channel) => quantity(channel) === title);
    for (let i = 0; i < SHOWN_AT_FIRST; i++) shown.add(alike[Math.round((i * (alike.length - 1)) / (SHOWN_AT_FIRST - 1))].name);
  }
  return shown;
}

// A panel for each quantity: its `title`, and `curves` with a name, x and y.
export function panelsOf(channels, values, x) {
  return [...new Set(channels.map(quantity))].map((title) => ({
    title,
    curves: channels.filter((channel) => quantity(channel) === title).map(({ name }) => ({ name, x, y: values[name] })),
  }));
}

// Each panel under its own legend, with a line at each of `marks`. A `range` limits its y axis.
export function plot(root, panels, marks, xaxis, revision) {
  while (root.children.length > panels.length) {
    Plotly.purge(root.lastChild.lastChild);
    root.lastChild.remove();
  }
  while (root.children.length < panels.length) root.append(html("figure", {}, html("figcaption", {}), html("div", {})));
  return Promise.all(panels.map(({ title, curves, range }, panel) => {
    const [legend, canvas] = root.children[panel].children;
    const lines = curves.map(({ dashed, alarm }, i) => ({ width: 1.3, color: alarm ? ALARM : colour(i), dash: dashed ? "dash" : "solid" }));
    legend.replaceChildren(html("b", {}, title), ...curves.map(({ name, dashed }, i) =>
      html("span", { class: `legendtext ${dashed ? "dashed" : ""}`, style: `--line: ${lines[i].color}` }, name)));
    const layout = {
      height: xaxis.title ? 170 : 140,
      margin: { l: 52, r: 10, t: 4, b: xaxis.title ? 40 : 34 },
      font: { family: "system-ui, sans-serif", size: 11, color: "#5a6673" },
      xaxis: { ...GRID, tickangle: 0, ...xaxis, ...(xaxis.title && { title: { text: asText(xaxis.title) } }) },
      yaxis: { ...GRID, automargin: true, ...(range && { range }) },
      showlegend: false,
      uirevision: revision,
      shapes: marks.map((at) => ({
        type: "line", x0: at, x1: at, y0: 0, y1: 1, yref: "paper", line: { color: ALARM, width: 1.5, dash: "dot" },
      })),
    };
    const traces = curves.map(({ name, x, y }, i) => ({ x, y, name: asText(name), mode: "lines", line: lines[i] }));
    return Plotly.react(canvas, traces, layout, { displayModeBar: false, responsive: true });
  }));
}

// plotly draws at the screen's width, and is not told of the paper's.
for (const [name, width] of [["beforeprint", PAPER_PX], ["afterprint", null]]) {
  addEventListener(name, () => document.querySelectorAll(".js-plotly-plot").forEach(
    (canvas) => Plotly.relayout(canvas, { width, height: canvas.layout.height })));
}
