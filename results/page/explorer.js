// Draws the parameter, measure and scenarios that the reader picks, and hides the rest of the page's plots and rows.
// Users' text only ever goes into text nodes.

const { scenarios, factors, parameters, colours } = JSON.parse(document.getElementById("figures").textContent);
const Z = 1.959964, MOST_PANELS = 12, HEIGHT = 230, LEFT = 58, BOTTOM = 40;
const MARKERS = [
  "M-3.2 0a3.2 3.2 0 1 0 6.4 0a3.2 3.2 0 1 0-6.4 0", "M-3-3h6v6h-6z", "M0-4L4 3H-4z", "M0-4L4 0L0 4L-4 0z", "M0 4L4-3H-4z",
  "M-1-4h2v3h3v2h-3v3h-2v-3h-3v-2h3z", "M-4-3L4 0L-4 3z", "M4-3L-4 0L4 3z",
];

function make(tag, attributes = {}, ...children) {
  const drawn = ["svg", "g", "path", "line", "text", "circle", "title"].includes(tag);
  const node = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children) node.append(child);
  return node;
}

const colour = (series) => colours[series % colours.length];
const marker = (series, x, y, scale = 1) =>
  make("path", { d: MARKERS[series % MARKERS.length], fill: colour(series), transform: `translate(${x} ${y}) scale(${scale})` });
const levelOf = (factor, row) => factor.levels[factor.codes[row]] || "none";
const setting = (own, row) => own.map((factor) => `${factor.name} = ${levelOf(factor, row)}`).join(", ");
const short = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
const extent = (values) => values.reduce(([low, high], x) => [Math.min(low, x), Math.max(high, x)], [Infinity, -Infinity]);

function offer(select, names) {
  const before = select.selectedOptions[0]?.text;
  select.replaceChildren(...names.map((name) => make("option", {}, name)));
  select.selectedIndex = Math.max(names.indexOf(before), 0);
  return select;
}

// Round numbers from low to high.
function ticks(low, high, count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough), found = [];
  for (let i = Math.ceil(low / step); i * step <= high && found.length < 20; i++) found.push(+(i * step).toPrecision(12));
  return found;
}

function padded([low, high], share) {
  const room = share * (high - low > 1e-9 * Math.abs(high) ? high - low : 10 * (Math.abs(high) || 1) * share);
  return [low - room, high + room];
}

// Where each row goes along the axis, and the marks of that axis.
function horizontal(factor, rows, most) {
  if (factor?.numeric) {
    const at = (row) => +factor.levels[factor.codes[row]], values = [...new Set(rows.map(at))], [low, high] = extent(values);
    const marks = values.length <= Math.min(most, 5) ? values : ticks(low, high, most);
    const gap = values.sort((a, b) => a - b).slice(1).reduce((least, x, i) => Math.min(least, x - values[i]), Infinity);
    const limits = padded([low, high], 0.08);
    return { at, limits, marks: marks.map((x) => [x, `${x}`]), room: Math.min(0.5 * gap, 0.07 * (limits[1] - limits[0])) };
  }
  const keys = [...new Set(rows.map((row) => (factor ? factor.codes[row] : row)))], place = new Map(keys.map((key, i) => [key, i]));
  const name = (key) => (factor ? short(factor.levels[key] || "none", 12) : `${scenarios[key]}`);
  const marks = keys.map((key, i) => [i, name(key)]).filter((_, i) => i % Math.ceil(keys.length / most) === 0);
  return { at: (row) => place.get(factor ? factor.codes[row] : row), limits: [-0.5, keys.length - 0.5], marks, room: 0.6 };
}

function panel({ parameter, measure, factor, series, across, limits, width }, rows) {
  const x = (value) => LEFT + ((value - across.limits[0]) / (across.limits[1] - across.limits[0])) * (width - LEFT - 8);
  const y = (value) => 8 + ((limits[1] - value) / (limits[1] - limits[0])) * (HEIGHT - BOTTOM - 8);
  const level = (value, stroke) => make("line", { x1: LEFT, x2: width - 8, y1: y(value), y2: y(value), stroke });
  const text = (x, y, anchor, content) => make("text", { x, y, "text-anchor": anchor, fill: "#444" }, content);
  const svg = make("svg", { width, height: HEIGHT, role: "img", "aria-label": `${measure.name} of ${parameter.name}` });
  for (const value of ticks(...limits, 5)) svg.append(level(value, "#e6e6e6"), text(LEFT - 5, y(value) + 4, "end", `${value}`));
  for (const aim of measure.aims) svg.append(level(aim, "#555"));
  for (const [value, name] of across.marks) svg.append(text(x(value), HEIGHT - BOTTOM + 16, "middle", name));
  svg.append(text((LEFT + width) / 2, HEIGHT - 6, "middle", factor ? short(factor.name, 30) : "Scenario"));
  const flagged = new Set(measure.flagged), scale = rows.length * series.length > width / 4 ? 0.55 : 1;
  series.forEach((own, k) => {
    const cell = (row) => row * parameter.series.length + own;
    const present = rows.filter((row) => measure.values[cell(row)] !== null).sort((a, b) => across.at(a) - across.at(b));
    const place = (row) => x(across.at(row) + (across.room * (k - (series.length - 1) / 2)) / series.length);
    if (factor?.numeric && present.length > 1) {
      const d = `M${present.map((row) => `${place(row)} ${y(measure.values[cell(row)])}`).join("L")}`;
      svg.append(make("path", { d, fill: "none", stroke: colour(own), opacity: 0.6 }));
    }
    for (const row of present) {
      const value = measure.values[cell(row)], error = measure.errors[cell(row)], cx = place(row), found = flagged.has(cell(row));
      const words = [parameter.series[own], setting(factors, row), `${value} (MCSE ${error ?? "unknown"})`, found && "A finding"];
      const point = make("g", { class: "point" }, make("title", {}, words.filter(Boolean).join("\n")));
      const bar = { x1: cx, x2: cx, y1: y(value - Z * error), y2: y(value + Z * error), stroke: colour(own), opacity: scale };
      point.append(make("line", bar), marker(own, cx, y(value), scale));
      if (found) point.append(make("circle", { cx, cy: y(value), r: 7 * scale, fill: "none", stroke: "#000", "stroke-width": scale }));
      svg.append(point);
    }
  });
  return svg;
}

// The rows that share each setting of the factors other than `factor`, under its title.
function panelsOf(factor, rows) {
  const others = factors.filter((own) => own !== factor && new Set(rows.map((row) => own.codes[row])).size > 1);
  const panels = new Map();
  for (const row of rows) {
    const title = factor ? setting(others, row) : "";
    (panels.get(title) ?? panels.set(title, []).get(title)).push(row);
  }
  return [...panels];
}

const pick = {
  parameter: offer(make("select", { id: "parameter" }), parameters.map((own) => own.name)),
  measure: make("select", { id: "measure" }),
  against: offer(make("select", { id: "against" }), ["each scenario", ...factors.map((own) => own.name)]),
};
const filters = factors.map((own) => offer(make("select", { class: "filter" }), ["all", ...own.levels.map((level) => level || "none")]));
const everyRow = scenarios.map((_, row) => row), panelCount = (factor) => panelsOf(factor, everyRow).length;
const [plainest] = [...factors].sort((a, b) => b.numeric - a.numeric || panelCount(a) - panelCount(b));
if (plainest && panelCount(plainest) <= Math.min(MOST_PANELS, scenarios.length / 2)) pick.against.selectedIndex = factors.indexOf(plainest) + 1;

const labelled = (name, select) => make("label", {}, short(name, 24), select);
const controls = make("div", { class: "controls" }, labelled("Parameter", pick.parameter), labelled("Measure", pick.measure));
if (factors.length) controls.append(labelled("Against", pick.against), ...factors.map((own, i) => labelled(own.name, filters[i])));
const legend = make("div", { class: "legend" }), grid = make("div", { class: "panels" }), caption = make("p", { class: "note", role: "status" });
const explorer = document.getElementById("explorer"), unticked = new Set();
explorer.append(controls, legend, grid, caption);

function chosenRows() {
  return everyRow.filter((row) => filters.every((own, i) => !own.selectedIndex || factors[i].codes[row] === own.selectedIndex - 1));
}

function drawLegend(parameter) {
  legend.replaceChildren(...parameter.series.map((name, i) => {
    const box = Object.assign(make("input", { type: "checkbox" }), { checked: !unticked.has(name) });
    box.addEventListener("change", () => { unticked[box.checked ? "delete" : "add"](name); draw(); });
    return make("label", {}, box, make("svg", { width: 14, height: 14 }, marker(i, 7, 7, 1.2)), name);
  }));
}

function draw() {
  const parameter = parameters[pick.parameter.selectedIndex], measure = parameter.measures[pick.measure.selectedIndex];
  const factor = factors[pick.against.selectedIndex - 1], count = parameter.series.length;
  const series = [...parameter.series.keys()].filter((i) => !unticked.has(parameter.series[i]));
  const cellsOf = (row) => series.map((i) => row * count + i).filter((cell) => measure.values[cell] !== null);
  const rows = chosenRows().filter((row) => cellsOf(row).length), panels = panelsOf(factor, rows), shown = panels.slice(0, MOST_PANELS);
  const drawn = shown.flatMap(([, own]) => own), reach = (cell, sign) => measure.values[cell] + sign * Z * measure.errors[cell];
  const limits = padded(extent([...measure.aims, ...drawn.flatMap(cellsOf).flatMap((cell) => [reach(cell, -1), reach(cell, 1)])]), 0.05);
  const columns = Math.max(1, Math.min(shown.length, Math.floor(grid.clientWidth / 300)));
  const width = Math.min(Math.floor((grid.clientWidth - 16 * (columns - 1)) / columns), 420 + 12 * drawn.length);
  const look = { parameter, measure, factor, series, limits, width };
  if (drawn.length) look.across = horizontal(factor, drawn, Math.max(2, Math.floor((width - LEFT) / 70)));
  grid.style.gridTemplateColumns = `repeat(${columns}, minmax(0, ${width}px))`;
  grid.replaceChildren(...shown.map(([title, own]) => make("figure", {}, make("figcaption", {}, title), panel(look, own))));
  const some = drawn.length < scenarios.length ? ` in ${drawn.length} of ${scenarios.length} scenarios` : "";
  caption.textContent = !rows.length ? "No figure matches these choices." : [
    `${measure.name} of ${parameter.name}${some}, with 95% Monte Carlo intervals.`,
    measure.flagged.length && "A ring marks a finding.",
    shown.length < panels.length && `These are the first ${shown.length} of ${panels.length} panels; filter the scenarios to see others.`,
    "Point at a mark to read it. The filters also apply to the tables below, but not to the fixed plots.",
  ].filter(Boolean).join(" ");
}

function update() {
  const parameter = parameters[pick.parameter.selectedIndex], known = new Set(parameters.map((own) => own.name));
  offer(pick.measure, parameter.measures.map((own) => own.name));
  for (const node of document.querySelectorAll("[data-parameter]")) {
    node.classList.toggle("unpicked", node.dataset.parameter !== parameter.name && known.has(node.dataset.parameter));
  }
  const kept = new Set(chosenRows().map((row) => `${scenarios[row]}`)), filtered = filters.some((own) => own.selectedIndex);
  for (const row of document.querySelectorAll("tr[data-s]")) row.classList.toggle("unpicked", filtered && !kept.has(row.dataset.s));
  const chosen = factors.flatMap((own, i) => (filters[i].selectedIndex ? [`${own.name} = ${filters[i].selectedOptions[0].text}`] : []));
  for (const table of document.querySelectorAll("details:has(tr[data-s])")) {
    table.classList.toggle("filtered", filtered);
    table.querySelector(".picked")?.remove();
    if (filtered) table.querySelector("summary").append(make("span", { class: "picked" }, `, only where ${chosen.join(", ")}`));
    if (filtered && kept.size <= 20) table.open = true;
  }
  drawLegend(parameter);
  draw();
}

controls.addEventListener("change", update);
addEventListener("resize", draw);
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((own) => (own.open = true)));
update();
