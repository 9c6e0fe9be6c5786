// Puts charts that can be zoomed and hovered in the place of the picture of wealth and drawdown.
// Names come from the user, so they are only ever set as text.
(() => {
  "use strict";
  const { times, dated, log, lines } = JSON.parse(document.getElementById("chart-data").textContent);
  const LEFT = 72, RIGHT = 16, DAY = 864e5, HEIGHT = 560;
  const view = { from: 0, to: times.length - 1, log, hidden: new Set() };

  const format = (options) => new Intl.NumberFormat("en-US", options).format;
  const number = format({ maximumSignificantDigits: 12 });
  const compact = format({ maximumSignificantDigits: 6, notation: "compact" });
  const money = (value) => (value < 1e6 ? number : compact)(value);
  const percent = (value) => `${number(100 * value + 0)}%`;
  const panels = [
    { key: "wealth", title: "Wealth", top: 24, bottom: 320, show: money },
    { key: "fall", title: "Fall from peak", top: 376, bottom: 532, show: percent },
  ];

  function add(parent, tag, attributes = {}, text = "") {
    const space = tag === "svg" ? "http://www.w3.org/2000/svg" : parent.namespaceURI;
    const node = parent.appendChild(document.createElementNS(space, tag));
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.textContent = text;
    return node;
  }

  const figure = document.getElementById("wealth");
  figure.querySelector("img").hidden = true;
  const legend = add(figure, "div", { class: "legend" });
  const plot = add(figure, "div", { class: "plot" });
  const svg = add(plot, "svg", { height: HEIGHT, width: "100%" });
  const [band, tip] = ["band", "tip"].map((name) => add(plot, "div", { class: name, hidden: "" }));
  add(figure, "p", { class: "note" }, "Drag across a chart to zoom, and double-click to see it all. Click a name to hide its line.");

  const shown = () => lines.filter((line) => !view.hidden.has(line));
  const width = () => plot.clientWidth - LEFT - RIGHT;
  const xOf = (time) => LEFT + (width() * (time - times[view.from])) / (times[view.to] - times[view.from]);
  const intraday = dated && times.some((time) => time % DAY);
  const stamp = (time) => new Date(time).toISOString().replace("T", " ");
  const when = (time) => (dated ? stamp(time).slice(0, intraday ? 16 : 10) : `Period ${time}`);

  function nearest(event) {
    const x = event.clientX - plot.getBoundingClientRect().left;
    let [low, high] = [view.from, view.to];
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if (xOf(times[middle]) < x) low = middle;
      else high = middle;
    }
    return x - xOf(times[low]) < xOf(times[high]) - x ? low : high;
  }

  function roundTicks(low, high, most, least = 0) {
    const rough = Math.max((high - low) / most, least), unit = 10 ** Math.floor(Math.log10(rough));
    const step = unit * [1, 2, 5, 10].find((size) => size * unit >= rough);
    const first = Math.ceil(low / step), count = Math.floor(high / step) - first + 1;
    return Array.from({ length: count }, (_, i) => (first + i) * step + 0);
  }

  function logTicks(low, high) {
    if (high < 5 * low) return roundTicks(low, high, 6);
    const ticks = [], sizes = high < 1000 * low ? [1, 2, 5] : [1];
    for (let power = Math.floor(Math.log10(low)); 10 ** power <= high; power++) {
      ticks.push(...sizes.map((size) => size * 10 ** power));
    }
    return ticks.filter((tick) => tick >= low && tick <= high);
  }

  // Pairs of a time and its text: the starts of years or months, or else some of the rows.
  function timeTicks() {
    const [start, end] = [times[view.from], times[view.to]], most = Math.max(width() / 110, 2);
    if (!dated) return roundTicks(start, end, most, 1).map((time) => [time, number(time)]);
    const months = (end - start) / (30.44 * DAY), ticks = [];
    if (months < 3) {
      const step = Math.ceil((view.to - view.from) / (intraday ? most / 1.5 : most));
      for (let row = view.from; row < view.to; row += step) ticks.push([times[row], when(times[row])]);
      return ticks;
    }
    const step = [1, 2, 3, 6, 12, 24, 60, 120, 240].find((size) => months / size <= most) ?? 600;
    for (let month = step * Math.floor((12 * new Date(start).getUTCFullYear()) / step); ; month += step) {
      const time = Date.UTC(Math.floor(month / 12), month % 12);
      if (time > end) return ticks;
      if (time >= start) ticks.push([time, stamp(time).slice(0, step < 12 ? 7 : 4)]);
    }
  }

  function drawPanel({ key, title, top, bottom, show }) {
    const rows = shown().map((line) => line[key].slice(view.from, view.to + 1)), all = rows.flat();
    let low = all.reduce((a, b) => Math.min(a, b)), high = all.reduce((a, b) => Math.max(a, b));
    if (key === "fall") [low, high] = [Math.min(low, -0.001), 0];
    else if (high - low <= 1e-6 * high) [low, high] = [0.99 * low, 1.01 * high || 1];
    const logarithmic = view.log && key === "wealth", scale = logarithmic ? Math.log : (value) => value;
    const yOf = (value) => bottom - ((bottom - top) * (scale(value) - scale(low))) / (scale(high) - scale(low));
    add(svg, "text", { x: LEFT, y: top - 10, class: "title" }, title + (logarithmic ? " (log scale)" : ""));
    for (const tick of logarithmic ? logTicks(low, high) : roundTicks(low, high, 6)) {
      add(svg, "line", { x1: LEFT, x2: LEFT + width(), y1: yOf(tick), y2: yOf(tick) });
      add(svg, "text", { x: LEFT - 6, y: yOf(tick) + 4, "text-anchor": "end" }, show(tick));
    }
    for (const [time, text] of timeTicks()) {
      add(svg, "line", { x1: xOf(time), x2: xOf(time), y1: top, y2: bottom });
      add(svg, "text", { x: xOf(time), y: bottom + 16, "text-anchor": "middle", class: "time" }, text);
    }
    const xs = times.slice(view.from, view.to + 1).map((time) => xOf(time).toFixed(1));
    shown().forEach((line, i) => {
      const points = rows[i].map((value, row) => `${xs[row]},${yOf(value).toFixed(1)}`);
      add(svg, "polyline", { points: points.join(" "), stroke: line.colour, class: key });
    });
  }

  function draw() {
    band.hidden = tip.hidden = true;
    svg.replaceChildren();
    panels.forEach(drawPanel);
  }

  function zoom(from, to) {
    Object.assign(view, { from, to });
    draw();
  }

  function mark(one, other) {
    const [left, right] = [one, other].map((row) => xOf(times[row])).sort((a, b) => a - b);
    Object.assign(band.style, { left: `${left}px`, width: `${right - left}px` });
    band.hidden = false;
  }

  function swatch(parent, line) {
    add(parent, "i").style.background = line.colour;
    add(parent, "span", {}, line.name);
  }

  function tell(row) {
    tip.replaceChildren();
    const table = add(tip, "table"), head = add(table, "tr");
    for (const text of [when(times[row]), "Wealth", "Fall"]) add(head, "th", {}, text);
    for (const line of shown().sort((a, b) => b.wealth[row] - a.wealth[row])) {
      const cells = add(table, "tr");
      swatch(add(cells, "th"), line);
      add(cells, "td", {}, number(line.wealth[row]));
      add(cells, "td", {}, `${(100 * line.fall[row]).toFixed(2)}%`);
    }
    tip.hidden = false;
    const x = xOf(times[row]);
    tip.style.left = `${x > plot.clientWidth / 2 ? x - tip.offsetWidth - 12 : x + 12}px`;
  }

  function toggle(parent, pressed, change) {
    const button = add(parent, "button", { type: "button", "aria-pressed": pressed });
    button.onclick = () => {
      button.setAttribute("aria-pressed", change());
      draw();
    };
    return button;
  }

  for (const line of lines) {
    const change = () => {
      if (!view.hidden.delete(line) && shown().length > 1) view.hidden.add(line);
      return !view.hidden.has(line);
    };
    swatch(toggle(legend, true, change), line);
  }
  if (lines.every((line) => line.wealth.every((value) => value > 0))) {
    toggle(legend, log, () => (view.log = !view.log)).textContent = "Log scale";
  }

  let anchor = null;
  plot.onpointerdown = (event) => {
    anchor = event.button === 0 ? nearest(event) : null;
    plot.setPointerCapture(event.pointerId);
  };
  plot.onpointermove = (event) => {
    const row = nearest(event);
    mark(anchor ?? row, row);
    tell(row);
  };
  plot.onpointerup = (event) => {
    const [start, end] = [anchor ?? nearest(event), nearest(event)].sort((a, b) => a - b);
    anchor = null;
    // The hand slips a little in a click.
    if (xOf(times[end]) - xOf(times[start]) > 4) zoom(start, end);
  };
  plot.onpointerleave = plot.onpointercancel = () => {
    anchor = null;
    band.hidden = tip.hidden = true;
  };
  plot.ondblclick = () => zoom(0, times.length - 1);
  new ResizeObserver(draw).observe(plot);
})();
