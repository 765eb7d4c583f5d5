// The behaviour of report.html, which defines `data` before it.
const element = (id) => document.getElementById(id);
const unpacked = (text, Type) => new Type(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
const FULL = 32767, MISSING = -32768, DOUBLE_CLICK = 350;
const RED_BLUE = ["#053061", "#4393c3", "#f7f7f7", "#d6604d", "#67001f"];
const EARLY_LATE = ["#2d004b", "#8073ac", "#f7f7f7", "#e08214", "#7f3b08"];
const time = unpacked(data.time, Float64Array), last = time.length - 1;
const curves = Object.entries(data.curves).map(([name, text]) => [name, unpacked(text, Float32Array)]);
const amounts = unpacked(data.amounts, Int16Array), basis = unpacked(data.basis, Float32Array);
const [xs, ys] = data.axes, size = xs.length * ys.length, components = basis.length / size;
const periods = data.views.slice(1), allTime = [time[0], last ? time[last] : time[0] + 1];
const options = { displayModeBar: false, responsive: true, showTips: false, doubleClick: false, doubleClickDelay: DOUBLE_CLICK };
const slider = element("slider"), plot = element("waveform");
const chosen = () => data.views[element("period").selectedIndex];
const isMissing = (frame) => amounts[frame * components] === MISSING;

function added(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// The number of entries of a sorted array that are less than a value.
function countBelow(sorted, value) {
  let low = 0, high = sorted.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] < value) low = middle + 1; else high = middle;
  }
  return low;
}

function frameAt(moment) {
  const next = Math.min(countBelow(time, moment), last);
  return next && moment - time[next - 1] < time[next] - moment ? next - 1 : next;
}

// Images

function pixelsOf(frame) {
  const pixels = new Float32Array(size);
  if (isMissing(frame)) return pixels.fill(NaN);
  let start = null;
  if (element("against").value === "breath") {
    const breath = countBelow(data.starts, frame + 1) - 1;
    for (start = breath < 0 ? 0 : data.starts[breath]; isMissing(start); start++);
  }
  for (let k = 0; k < components; k++) {
    const amount = amounts[frame * components + k] - (start === null ? 0 : amounts[start * components + k]);
    for (let pixel = 0; pixel < size; pixel++) pixels[pixel] += amount * basis[k * size + pixel];
  }
  return pixels;
}

const stored = (image) =>
  Float32Array.from(unpacked(image.pixels, Int16Array), (each) => (each === MISSING ? NaN : (each / FULL) * image.limit));
const rowsOf = (pixels) => ys.map((_, row) => Array.from(pixels.subarray(row * xs.length, (row + 1) * xs.length)));
const greatest = (name) => Math.max(...data.views.map((view) => view[name]?.limit ?? 0));

function drawImage(id, pixels, limit, title, { colours = RED_BLUE, unit = "%", outline = false } = {}) {
  const [x, y] = data.electrodes, hidden = { visible: false, constrain: "domain", fixedrange: true };
  const along = (axis, share) => Math.min(...axis) + share * (Math.max(...axis) - Math.min(...axis));
  const sides = Object.entries(data.sides).map(([text, [across, up]]) => ({
    text, x: along(xs, across), y: along(ys, up), xshift: 44 * (across - 0.5), yshift: 32 * (up - 0.5), showarrow: false,
  }));
  const marks = (dead, first, other) => x.map((_, k) => (data.dead.includes(k) ? dead : k ? other : first));
  const lungs = outline && {
    type: "contour", x: xs, y: ys, z: rowsOf(stored(data.lungs)), showscale: false, hoverinfo: "skip",
    contours: { coloring: "none", start: 0.5, end: 0.5, size: 1 }, line: { color: "black", width: 0.6 },
  };
  Plotly.react(id, [
    { type: "heatmap", x: xs, y: ys, z: rowsOf(pixels), zmin: -limit, zmax: limit, hoverongaps: false,
      colorscale: colours.map((colour, k) => [k / 4, colour]), hovertemplate: "%{z:.2f} " + unit + "<extra></extra>",
      colorbar: { title: { text: unit === "%" ? "Δσ/σ (%)" : unit }, thickness: 10, len: 0.85 } },
    { x, y, mode: "markers", hoverinfo: "text", cliponaxis: false,
      text: marks(" (left out)", "", "").map((remark, k) => "Electrode " + (k + 1) + remark),
      marker: { color: marks("red", "black", "dimgrey"), size: marks(12, 10, 6), symbol: marks("x", "circle", "circle") } },
    ...(lungs ? [lungs] : []),
  ], {
    title: { text: title, font: { size: 14 } }, xaxis: { ...hidden, range: [along(xs, -0.15), along(xs, 1.15)] },
    yaxis: { ...hidden, scaleanchor: "x", range: [along(ys, -0.1), along(ys, 1.1)] },
    annotations: sides, showlegend: false, dragmode: false, margin: { l: 4, r: 70, t: 36, b: 4 },
  }, options);
}

function drawFrame() {
  const own = element("against").value === "breath";
  const limit = own ? chosen().span && chosen().tidal ? chosen().tidal.limit : greatest("tidal") : data.limit;
  drawImage("image", pixelsOf(slider.valueAsNumber), limit, own ? "Change since this breath began" : "Change from the baseline");
}

function drawMaps(view) {
  element("tidal").hidden = element("delay").hidden = !view.tidal;
  element("level").hidden = !view.level || !view.span;
  if (!view.tidal) return;
  drawImage("tidal", stored(view.tidal), view.tidal.limit, "Tidal image, and the lung region", { outline: true });
  // A scale of less than a twentieth of a breath would make noise look like delay.
  const style = { colours: EARLY_LATE, unit: data.unit, outline: true };
  drawImage("delay", stored(view.delay), Math.max(view.delay.limit, view.breath / 20), "Delay after the whole", style);
  if (view.span) drawImage("level", stored(view.level), greatest("level"), "End of expiration, against the first period");
}

function drawThumbnail(cell, image, limit) {
  const canvas = added(cell, "canvas", { width: xs.length, height: ys.length }), pen = canvas.getContext("2d");
  const picture = pen.createImageData(xs.length, ys.length);
  const stops = RED_BLUE.map((colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16)));
  stored(image).forEach((value, pixel) => {
    if (Number.isNaN(value)) return;
    const place = Math.min(Math.max(2 + (2 * value) / limit, 0), 3.999), below = Math.floor(place);
    const colour = stops[below].map((part, k) => part + (place - below) * (stops[below + 1][k] - part));
    picture.data.set([...colour, 255], 4 * pixel);
  });
  pen.putImageData(picture, 0, 0);
  canvas.style.aspectRatio = (xs.at(-1) - xs[0]) / (ys[0] - ys.at(-1));
}

// The waveform

function drawWaveform() {
  const band = ([x0, x1], fillcolor) =>
    ({ type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, fillcolor, line: { width: 0 }, layer: "below" });
  const shaded = periods.length > 1 ? periods : [], hovertemplate = "%{y:.2f} %";
  const label = ([x0, x1], text) => ({ text, x: (x0 + x1) / 2, yref: "paper", y: 1, showarrow: false, font: { size: 10 } });
  Plotly.newPlot(plot, [
    ...curves.map(([name, y], k) =>
      ({ x: time, y, name, hovertemplate, mode: last ? "lines" : "markers", visible: !k, line: { width: 1.2 } })),
    { x: data.troughs[0], y: data.troughs[1], hovertemplate, mode: "markers", name: "end of expiration",
      marker: { size: 4, color: "black" }, hoverinfo: "skip", showlegend: false },
  ], {
    xaxis: { title: { text: data.unit === "s" ? "Time (s)" : "Frame", standoff: 4 }, range: [...allTime],
      hoverformat: data.unit === "s" ? ".2f" : "d", showgrid: false, zeroline: false },
    yaxis: { title: { text: data.label, font: { size: 10 } }, fixedrange: true },
    shapes: [
      ...shaded.map((period, k) => band(period.span, k % 2 ? "#e2e2e2" : "#f3f3f3")),
      ...data.apnoeas.map((pause) => band(pause, "#ffe2d6")),
    ],
    annotations: [
      ...(shaded.length <= 40 ? shaded : []).map((period, k) => label(period.span, String(k + 1))),
      ...data.apnoeas.map((pause) => label(pause, "apnoea")),
    ],
    hovermode: "x", showlegend: false, margin: { l: 50, r: 10, t: 24, b: 40, autoexpand: false },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", font: { size: 10 }, itemwidth: 30, itemdoubleclick: false },
  }, options);
  // The cursor lies over the plot, so that a long waveform is not drawn again for each frame.
  added(plot, "div", { id: "cursor" });
}

function placeCursor() {
  const [first, final] = plot.layout.xaxis.range, { l, r, t, b } = plot.layout.margin;
  const share = (time[slider.valueAsNumber] - first) / (final - first);
  element("cursor").hidden = share < 0 || share > 1;
  element("cursor").style.cssText = `top: ${t}px; bottom: ${b}px; left: ${l + share * (plot.clientWidth - l - r) - 1}px`;
}

// Show a span of time, at a height that fits the curves within it.
function zoom([from, to]) {
  const width = Math.min(to - from, allTime[1] - allTime[0]);
  const start = Math.min(Math.max(from, allTime[0]), allTime[1] - width), end = start + width;
  let low = Infinity, high = -Infinity;
  curves.forEach(([, values], k) => {
    if (plot.data[k].visible !== true) return;
    for (const value of values.subarray(frameAt(start), frameAt(end) + 1)) {
      if (value < low) low = value;
      if (value > high) high = value;
    }
  });
  const room = 0.12 * (high - low) || 1, heights = low <= high ? [low - room / 2, high + room] : [-1, 1];
  Plotly.relayout(plot, { "xaxis.range": [start, end], "yaxis.range": heights });
}

function zoomBy(factor) {
  const [from, to] = plot.layout.xaxis.range, now = time[slider.valueAsNumber];
  const middle = now >= from && now <= to ? now : (from + to) / 2;
  const half = Math.max(factor * (to - from), (4 * (allTime[1] - allTime[0])) / time.length) / 2;
  zoom([middle - half, middle + half]);
}

// Choosing a time

function show(frame) {
  slider.value = frame;
  frame = slider.valueAsNumber;
  const number = "frame " + (frame * data.step + 1) + (isMissing(frame) ? " (left out)" : "");
  element("moment").value = data.unit === "s" ? time[frame].toFixed(2) + " s, " + number : number;
  Plotly.restyle("image", { z: [rowsOf(pixelsOf(frame))] }, 0);
  const [from, to] = plot.layout.xaxis.range, now = time[frame];
  if (now < from || now > to) {
    const start = now - (now > to ? 0.1 : 0.9) * (to - from);
    zoom([start, start + to - from]);
  }
  placeCursor();
}

let timer = null;
function toggle() {
  element("play").textContent = timer === null ? "Pause" : "Play";
  if (timer !== null) {
    timer = clearInterval(timer) ?? null;
    return;
  }
  if (slider.valueAsNumber === last) show(0);
  // It plays in real time, or ten frames a second if their rate is unknown.
  const began = performance.now(), first = time[slider.valueAsNumber], pace = data.unit === "s" ? 1e-3 : 1e-2;
  timer = setInterval(() => {
    show(frameAt(first + pace * (performance.now() - began)));
    if (slider.valueAsNumber === last) toggle();
  }, 40);
}

function jump(frame) {
  if (timer !== null) toggle();
  show(frame);
}

// Periods and tables

function showView() {
  const view = chosen(), index = element("period").selectedIndex;
  element("figures").replaceChildren();
  for (const [name, value] of view.figures) {
    const card = added(element("figures"), "div");
    added(card, "dt", { textContent: name });
    added(card, "dd", { textContent: value });
  }
  for (const cell of document.querySelectorAll("th, td")) cell.classList.toggle("chosen", index > 0 && cell.cellIndex === index);
  drawMaps(view);
  drawFrame();
}

function choose(index) {
  element("period").selectedIndex = index;
  showView();
  const span = chosen().span;
  if (span) jump(Math.min(countBelow(time, span[0]), last));
  zoom(span ? [span[0] - 0.05 * (span[1] - span[0]), span[1] + 0.05 * (span[1] - span[0])] : allTime);
}

function drawPeriods() {
  const table = document.querySelector("table");
  function addRow(name, tag, fill) {
    const row = added(table, "tr");
    added(row, "th", { textContent: name });
    periods.forEach((period, k) => fill(added(row, tag), period, k));
  }
  addRow("Period", "th", (cell, period, k) => added(cell, "button", { textContent: period.label, onclick: () => choose(k + 1) }));
  for (const [name, title] of [["tidal", "Tidal image"], ["level", "End of expiration, against the first"]]) {
    const limit = greatest(name);
    addRow(`${title}, ±${limit.toFixed(1)} %`, "td", (cell, period) => period[name] && drawThumbnail(cell, period[name], limit));
  }
  for (const name of new Set(periods.flatMap((period) => period.figures.map(([name]) => name)))) {
    addRow(name, "td", (cell, period) => (cell.textContent = new Map(period.figures).get(name) ?? ""));
  }
}

function drawTrial() {
  const curve = (name) =>
    ({ x: data.trial.peeps, y: data.trial[name].map((share) => 100 * share), name, hovertemplate: "%{y:.1f} %" });
  Plotly.newPlot("trial", [curve("collapse"), curve("overdistension")], {
    xaxis: { title: { text: "PEEP" }, fixedrange: true }, yaxis: { title: { text: "Compliance lost (%)" }, fixedrange: true },
    hovermode: "x", dragmode: false, legend: { orientation: "h", y: 1, yanchor: "bottom" }, margin: { l: 50, r: 10, t: 24, b: 45 },
  }, options);
}

function waveformTable() {
  const cell = (value) => (Number.isNaN(value) ? "" : Number(value.toPrecision(7)));
  const rows = Array.from(time, (moment, frame) => [
    frame * data.step + 1, Number((moment - (data.unit === "s" ? 0 : 1)).toFixed(6)),
    ...curves.map(([, values]) => cell(-values[frame] / 100)),
  ]);
  return [["frame", "time", ...curves.map(([name]) => name)], ...rows].map((row) => row.join(",") + "\n").join("");
}

function offer(name, text) {
  const link = added(element("downloads"), "a", { textContent: name, download: name, href: "#" });
  link.addEventListener("click", () => (link.href = URL.createObjectURL(new Blob([text()], { type: "text/csv" }))), { once: true });
}

// The page is put together

element("against").value = data.starts.length ? "breath" : "baseline";
element("against").parentElement.hidden = !data.starts.length;
element("regions").parentElement.hidden = curves.length < 2;
element("period").parentElement.hidden = !periods.length;
element("periods").hidden = periods.length < 2;
element("trial").parentElement.hidden = !data.trial;
element("heart").hidden = !data.heart;
for (const view of data.views) added(element("period"), "option", { textContent: (view.span ? "Period " : "") + view.label });
for (const [name, text] of Object.entries(data.tables)) offer(name, () => text);
offer(data.step > 1 ? `waveforms-every-${data.step}-frames.csv` : "waveforms.csv", waveformTable);
drawWaveform();
if (periods.length > 1) drawPeriods();
if (data.trial) drawTrial();
if (data.heart) drawImage("heart", stored(data.heart), data.heart.limit, "Heartbeat: systole against diastole");

// A click counts only once it has turned out not to be the start of a double click.
let click = null;
plot.on("plotly_click", (event) => {
  const frame = frameAt(event.points[0].x);
  clearTimeout(click);
  if (!(event.event.detail > 1)) click = setTimeout(() => jump(frame), DOUBLE_CLICK);
});
plot.on("plotly_doubleclick", () => {
  setTimeout(() => clearTimeout(click));
  zoom(allTime);
});
plot.on("plotly_relayout", (change) => "xaxis.range[0]" in change && zoom(plot.layout.xaxis.range));
plot.on("plotly_restyle", () => zoom(plot.layout.xaxis.range));
plot.on("plotly_afterplot", placeCursor);
// Plotly would take a swipe for a zoom. Hidden from it, a swipe scrolls, and a tap arrives as a click.
document.addEventListener("touchstart", (event) => event.stopPropagation(), { capture: true, passive: true });
document.addEventListener("keydown", (event) => {
  const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (!direction || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  jump(slider.valueAsNumber + direction * (event.shiftKey ? 10 : 1));
});
slider.addEventListener("input", () => jump(slider.valueAsNumber));
element("play").addEventListener("click", toggle);
element("zoom-in").addEventListener("click", () => zoomBy(0.5));
element("zoom-out").addEventListener("click", () => zoomBy(2));
element("zoom-all").addEventListener("click", () => zoom(allTime));
element("period").addEventListener("change", () => choose(element("period").selectedIndex));
element("against").addEventListener("change", drawFrame);
element("regions").addEventListener("change", ({ target }) =>
  Plotly.restyle(plot, { visible: target.checked }, curves.map((_, k) => k).slice(1))
    .then(() => Plotly.relayout(plot, { showlegend: target.checked })));
showView();
zoom(allTime);
show(0);
// After Back, a browser may put the controls where they were.
window.addEventListener("pageshow", () => setTimeout(() => { showView(); show(slider.valueAsNumber); }));
