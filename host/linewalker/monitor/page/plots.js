const COLOURS = ["#1f6fb2", "#e08214", "#2e8b57", "#8e5ea2", "#17a2b8", "#8c6d31", "#d6619e", "#5a6673"];
const LEGEND_ENTRIES = 12;

// plotly reads tags in labels.
const asText = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

// A panel for each kind of channel, over one axis `x`, with a line at each of `marks`.
export function plot(root, channels, values, x, marks, xaxis) {
  const panelOf = ({ measures, unit }) => `${measures}, ${unit}`;
  const panels = [...new Set(channels.map(panelOf))];
  const layout = {
    height: 55 + 125 * panels.length,
    margin: { l: 76, r: 10, t: 6, b: 36 },
    font: { family: "system-ui, sans-serif", size: 11, color: "#5a6673" },
    xaxis: { anchor: `y${panels.length > 1 ? panels.length : ""}`, gridcolor: "#eef1f4", zeroline: false, ...xaxis },
    showlegend: channels.length <= LEGEND_ENTRIES,
    uirevision: root.dataset.revision,
    shapes: marks.map((at) => ({
      type: "line", x0: at, x1: at, y0: 0, y1: 1, yref: "paper",
      line: { color: "#c0392b", width: 1.5, dash: "dot" },
    })),
  };
  panels.forEach((title, i) => {
    layout[`yaxis${i ? i + 1 : ""}`] = {
      domain: [1 - (i + (i + 1 < panels.length ? 0.9 : 1)) / panels.length, 1 - i / panels.length],
      title: { text: asText(title) }, gridcolor: "#eef1f4", zeroline: false, automargin: true,
    };
  });
  const traces = channels.map((channel, i) => {
    const panel = panels.indexOf(panelOf(channel));
    return {
      x, y: values[channel.name], name: asText(channel.name), mode: "lines",
      yaxis: `y${panel ? panel + 1 : ""}`, line: { width: 1.3, color: COLOURS[i % COLOURS.length] },
    };
  });
  return Plotly.react(root, traces, layout, { displayModeBar: false, responsive: true });
}
