import { TONES, svg } from "./dom.js";

const [NARROWEST, WIDEST] = [340, 800];
const MAP_HEIGHT = 400;
const MARGIN = 30;
const LETTERS = {
  pressure: "P", temperature: "T", flow: "F", demand: "D", concentration: "C", density: "ρ", opening: "Z", speed: "S", mass: "W",
};
const SYMBOLS = { valve: "M-9-7V7L9-7V7Z", restriction: "M-7-10Q0 0 7-10M-7 10Q0 0 7 10", pump: "M-9 0a9 9 0 1 0 18 0a9 9 0 1 0-18 0M-4-6L7 0L-4 6Z" };
const NAMED_PLACES = 30;
const [RADIUS, STEP] = [10, 24]; // of a sensor's circle, and from one to the next
const [LETTER, BOLD_LETTER, LINE] = [7, 8.6, 18]; // about, in px

let width = WIDEST; // on a phone it is drawn narrower, so that its text is not shrunk
let taken = []; // the boxes of what is drawn, so that nothing covers anything

const box = ([x, y], wide, tall) => [x - wide / 2, y - tall / 2, x + wide / 2, y + tall / 2];
const isFree = ([x0, y0, x1, y1]) =>
  x0 >= 0 && x1 <= width && !taken.some((other) => x0 < other[2] && other[0] < x1 && y0 < other[3] && other[1] < y1);

// The first of these points that has room for such a box.
function claim(points, wide, tall) {
  const found = points.find((point) => isFree(box(point, wide, tall)));
  if (found) taken.push(box(found, wide, tall));
  return found;
}

function fit(drawing) {
  const points = [...drawing.pipes.flatMap((p) => p.points), ...drawing.places.map((p) => p.point)];
  const extent = (i) => points.reduce(
    ([low, high], point) => [Math.min(low, point[i]), Math.max(high, point[i])], [Infinity, -Infinity]);
  const [[x0, x1], [y0, y1]] = [extent(0), extent(1)];
  const room = width - 2 * MARGIN;
  let [wide, tall] = [room, { feed: 95 * (y1 - y0), line: 0 }[drawing.kind] ?? 320];
  if (drawing.kind === "network") {
    const scale = Math.min(room / (x1 - x0 || 1), MAP_HEIGHT / (y1 - y0 || 1));
    [wide, tall] = [scale * (x1 - x0), scale * (y1 - y0)];
  }
  taken = [[0, -MARGIN / 2, 0, tall + MARGIN / 2]];
  return ([x, y]) => [(width - wide) / 2 + (wide * (x - x0)) / (x1 - x0 || 1), (tall * (y - y0)) / (y1 - y0 || 1)];
}

// A name for which there is no room is left to its tooltip.
function label([x, y], text, offsets, kind = "") {
  const wide = LETTER * text.length;
  const inside = Math.min(Math.max(x, wide / 2), width - wide / 2);
  const found = claim(offsets.map((dy) => [inside, y + dy]), wide, LINE - 4);
  return found && svg("text", { x: found[0], y: found[1] + 4, class: kind }, text);
}

// The piece of a link that its length and its symbol are drawn on: the last level one.
function straight({ points }) {
  const pieces = points.slice(1).map((point, i) => [points[i], point]);
  return pieces.findLast(([a, b]) => a[1] === b[1]) ?? pieces.at(-1);
}

const along = ([from, to], share) => [0, 1].map((i) => from[i] + Math.min(Math.max(share, 0), 1) * (to[i] - from[i]));

function link(pipe, drawing, at) {
  const points = pipe.points.map(at);
  const [x, y] = at(along(straight(pipe), 0.5));
  if (["feed", "line"].includes(drawing.kind)) {
    points.slice(1).forEach((b, i) => taken.push(
      box(along([points[i], b], 0.5), Math.abs(b[0] - points[i][0]) + 8, Math.abs(b[1] - points[i][1]) + 8)));
  }
  if (SYMBOLS[pipe.type]) taken.push(box([x, y], 20, 20));
  return svg("g", {}, svg("title", {}, [pipe.type, pipe.name].filter(Boolean).join(" ")),
    svg("polyline", { class: `pipe ${SYMBOLS[pipe.type] ? "short" : ""}`, points: points.join(" ") }),
    SYMBOLS[pipe.type] && svg("path", { class: `symbol ${pipe.type}`, d: SYMBOLS[pipe.type], transform: `translate(${x} ${y})` }));
}

function sensor({ name, point }, { status, measures }, isInvolved, at) {
  const [x0, y0] = at(point);
  const spots = [[0, 1], [0, 2], [1, 1], [-1, 1], [1, 2], [-1, 2], [0, -1], [1, -1], [-1, -1]];
  for (let up = 3; up < 30; up++) spots.push([0, up], [1, up], [-1, up]);
  const points = spots.map(([right, up]) => [x0 + STEP * right, y0 - STEP * up - 2 * Math.sign(up)]);
  const [x, y] = claim(points, STEP - 2, STEP - 2) ?? points[0];
  return [
    svg("line", { class: "lead", x1: x0, y1: y0, x2: x, y2: y }),
    svg("g", { class: `sensor ${TONES[status]} ${isInvolved ? "involved" : ""}` },
      svg("title", {}, `${name}: ${status}${isInvolved ? ", and raised the alarm" : ""}`),
      svg("circle", { cx: x, cy: y, r: RADIUS }),
      svg("text", { x, y: y + 4 }, LETTERS[measures] ?? "A")),
  ];
}

function mark([cx, cy], kind) {
  taken.push(box([cx, cy], 2 * RADIUS, 2 * RADIUS));
  return kind === "blockage" ? svg("rect", { class: "mark", x: cx - 6, y: cy - 12, width: 12, height: 24 })
    : svg("circle", { class: "mark", cx, cy, r: RADIUS });
}

// `where` names a link or a junction, and a position counts from its pipe's inlet.
function faultMarks(drawing, event, at) {
  const named = ({ name }) => name === event.where;
  const stretch = (pipes) => pipes.map(({ points }) => svg("polyline", { class: "pipe fault", points: points.map(at).join(" ") }));
  const within = drawing.pipes.filter(({ name }) => name && event.evidence.within?.includes(name));
  const pipe = drawing.pipes.find(named) ?? (!event.where && drawing.pipes.length === 1 && drawing.pipes[0]);
  const junction = event.where && !pipe && drawing.places.find(named);
  if (junction) return [...stretch(within), mark(at(junction.point), event.kind)];
  // With no place at all, it may be in any pipe.
  if (!pipe) return stretch(within.length ? within : drawing.pipes);
  const piece = straight(pipe);
  const length = drawing.kind === "line" ? piece[1][0] : pipe.length_m;
  if (event.position_m === null || !length) {
    return [...stretch([pipe, ...within]), event.where && mark(at(along(piece, 0.5)), event.kind)];
  }
  const [[x1, y1], middle, [x2, y2]] = [-1.96, 0, 1.96].map(
    (z) => at(along(piece, (event.position_m + z * (event.position_sd_m ?? 0)) / length)));
  return [svg("line", { class: "interval", x1, x2, y1, y2 }), mark(middle, event.kind)];
}

// The sources that fit are one area: a band along the pipes between them.
function sourceArea(drawing, { evidence }, at) {
  const fits = new Set(evidence.fitting_sources ?? []);
  const paths = [
    ...drawing.pipes.filter(({ ends }) => ends?.every((name) => fits.has(name))).map(({ points }) => points),
    ...drawing.places.filter(({ name }) => fits.has(name)).map(({ point }) => [point, point]),
  ];
  return fits.size && svg("path", { class: "area", d: paths.map((points) => `M${points.map(at).join("L")}`).join("") },
    svg("title", {}, `sources that fit: ${[...fits].join(", ")}`));
}

function sourceMarks(drawing, { candidates, evidence }, at) {
  const [best, sample] = [candidates[0], evidence.grab_sample?.at].map((name) => drawing.places.find((place) => place.name === name));
  return [
    best && mark(at(best.point)),
    sample && svg("path", { class: "sample", d: "M0-8L8 0L0 8L-8 0Z", transform: `translate(${at(sample.point)})` },
      svg("title", {}, `take a grab sample at ${sample.name}`)),
  ];
}

// Below all else, in as many lines as it needs.
function caption({ candidates, evidence, words }) {
  const { sources_that_fit: fits, grab_sample: sample } = evidence;
  const text = !candidates?.length ? words.headline
    : [`likeliest source: ${candidates[0]}`, fits > 1 && `${fits} fit (shaded)`, sample && `take a sample at ${sample.at} (◇)`].filter(Boolean).join("; ");
  const most = Math.floor(width / BOLD_LETTER);
  const lines = text.match(new RegExp(`.{1,${most}}(\\s|$)|.{1,${most}}`, "g"));
  const top = Math.max(...taken.map((each) => each[3]));
  taken.push([0, top, width, top + LINE * lines.length + 4]);
  return svg("text", { class: "fault" }, ...lines.map((line, i) => svg("tspan", { x: width / 2, y: top + LINE * (i + 1) }, line)));
}

export function drawSchematic(root, drawing, channels, events, room_px) {
  width = Math.min(Math.max(room_px, NARROWEST), WIDEST);
  const at = fit(drawing);
  const involved = new Set(events.flatMap((event) => event.sensors));
  const links = drawing.pipes.map((pipe) => link(pipe, drawing, at));
  const marks = events.flatMap((event) => (event.kind === "contamination" ? sourceMarks : faultMarks)(drawing, event, at));
  const sensors = drawing.sensors.map((each, i) => sensor(each, channels[i], involved.has(each.name), at));
  const dots = drawing.places.map(({ name, point }) =>
    svg("circle", { class: "place", cx: at(point)[0], cy: at(point)[1], r: 3.5 }, svg("title", {}, name)));
  if (drawing.places.length <= NAMED_PLACES) taken.push(...drawing.places.map(({ point }) => box(at(point), 12, 12)));
  const names = [
    ...drawing.pipes.filter(({ name }) => name).map((pipe) => [at(along(straight(pipe), 0.5)), pipe.name, [19, 34, -19]]),
    ...(drawing.places.length > NAMED_PLACES ? [] : drawing.places).map(({ name, point }) => [at(point), name, [19, 34, 49], "junction"]),
  ];
  const isFaulty = ([, name]) => events.some(({ where }) => where === name);
  const labels = names.sort((a, b) => isFaulty(b) - isFaulty(a)).map((each) => label(...each));
  const captions = events.map(caption);
  const [top, bottom] = [Math.min(...taken.map((each) => each[1])) - 4, Math.max(...taken.map((each) => each[3])) + 4];
  root.setAttribute("viewBox", `0 ${top} ${width} ${bottom - top}`);
  root.setAttribute("class", drawing.kind);
  const areas = events.map((event) => sourceArea(drawing, event, at));
  const parts = [areas, sensors.map(([lead]) => lead), links, dots, marks, sensors.map(([, circle]) => circle), labels, captions];
  root.replaceChildren(...parts.flat().filter(Boolean));
}
