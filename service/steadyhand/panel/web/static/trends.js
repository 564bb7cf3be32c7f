// One variable's past and future on one time axis. A plot exists only while its card is in sight.

import { clock, exact, fromTemplate, isNumber, notable, number, showReading, write } from "./words.js";

const INK = "#20252a";
const DIM = "#596169";
const FONT = '11px system-ui, "Segoe UI", "Liberation Sans", sans-serif';
const LABEL_WIDTH = 88;
const LABEL_HEIGHT = 13;
const SETTINGS = ["low", "high", "setpoint"];

export class Trend {
  #plot = null;
  #shown = null;

  constructor(variable) {
    this.element = fromTemplate("card", variable);
    write(this.element.querySelector(".kind"), variable.kind.toUpperCase());
    document.getElementById("trends").append(this.element);
  }

  show(variable) {
    showReading(this.element, variable);
  }

  draw(variable, trend, overview, toLimits) {
    const holder = this.element.querySelector(".plot");
    const size = { width: holder.clientWidth, height: holder.clientHeight };
    const data = series(variable, trend, overview);
    const span = [-trend.span * overview.sample_time, trend.horizon * overview.sample_time];
    this.#shown = { variable, trend, overview, span, range: range(variable, data, toLimits) };
    if (!this.#plot) {
      this.#plot = new uPlot({ ...size, ...this.#options(variable) }, data, holder);
      return;
    }
    if (size.width !== this.#plot.width || size.height !== this.#plot.height) this.#plot.setSize(size);
    this.#plot.setData(data);
  }

  clear() {
    this.#plot?.destroy();
    this.#plot = this.#shown = null;
  }

  #options(variable) {
    const steps = uPlot.paths.stepped({ align: 1 });
    const line = (stroke, width, more) => ({ stroke, width, points: { show: false }, ...more });
    const limit = (edge) => line("#7d858c", 1.5, { paths: steps, fill: "#20252a1c", fillTo: (plot) => plot.scales.y[edge] });
    const paths = variable.kind === "mv" ? steps : uPlot.paths.linear();
    const axis = { stroke: DIM, font: FONT, gap: 3, ticks: { show: false }, grid: { stroke: "#00000010", width: 1 } };
    const time = (at) => (at ? `${at > 0 ? "+" : "−"}${exact(Math.abs(at))} ${this.#shown.overview.time_unit}` : "now");
    const levels = ({ data }, ticks) => (data.slice(1).flat().some(isNumber) ? ticks.map(exact) : []);
    const widest = (ticks) => Math.max(6, ...(ticks ?? []).map((tick) => tick.length));
    return {
      legend: { show: false },
      padding: [8, LABEL_WIDTH, 0, 0],
      cursor: { y: false, points: { show: false }, drag: { x: false, y: false } },
      scales: { x: { time: false, range: () => this.#shown.span }, y: { range: () => this.#shown.range } },
      axes: [
        { ...axis, size: 24, splits: () => timeTicks(this.#shown.span), values: (_, ticks) => ticks.map(time) },
        { ...axis, space: 30, size: (_, ticks) => 10 + 6.5 * widest(ticks), values: levels },
      ],
      series: [
        {},
        limit("min"),
        limit("max"),
        line(DIM, 1, { paths: steps, dash: [2, 3] }),
        line(INK, 1.5, { paths, points: { show: false, filter: lonePoints, size: 4, fill: INK } }),
        line(INK, 1.5, { paths, dash: [6, 4] }),
      ],
      hooks: {
        drawClear: [shade],
        draw: [(plot) => annotate(plot, this.#shown)],
        setCursor: [(plot) => write(this.element.querySelector("output"), pointedAt(plot, this.#shown, time))],
      },
    };
  }
}

/** Time, low, high, setpoint, past and future, as uPlot takes them. */
function series(variable, { past, future, changes, horizon }, { sample_time }) {
  const table = (points) => {
    const unique = [...new Map(points)];
    return [unique.map(([at]) => at * sample_time), unique.map(([, value]) => value)];
  };
  const pairs = (at, values) => at.map((each, index) => [each, values[index]]);
  const setting = (key) => {
    const ahead = [[0, variable[key]], ...changes[key]];
    return table([...pairs(past.at, past[key]), ...ahead, [horizon, ahead.at(-1)[1]]]);
  };
  const start = isNumber(variable.estimate) ? [[0, variable.estimate]] : [];
  const lines = [pairs(past.at, past.value), [...start, ...pairs(future.at, future.value)]];
  return uPlot.join([...SETTINGS.map(setting), ...lines.map(table)]);
}

/** A limit that is far away would flatten the trend, so it is only named at the edge. */
function range(variable, [, lows, highs, ...lines], toLimits) {
  const values = [...lines.flat(), variable.target].filter(isNumber);
  const limits = [...lows, ...highs].filter(isNumber);
  if (!values.length) values.push(...(limits.length ? limits : [0]));
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const reach = Math.max(most - least, 2 * notable(variable));
  values.push(...limits.filter((limit) => toLimits || (limit > least - reach && limit < most + reach)));
  const [from, to] = [Math.min(...values), Math.max(...values)];
  const half = 0.62 * Math.max(to - from, notable(variable));
  return [(from + to) / 2 - half, (from + to) / 2 + half];
}

/** Now, and round times either side of it, however narrow the plot is. */
function timeTicks([from, to]) {
  const most = 0.8 * Math.max(-from, to);
  const decade = 10 ** Math.floor(Math.log10(most));
  const step = Math.floor(most / decade) * decade;
  return [-step, 0, step].filter((tick) => tick >= from && tick <= to);
}

/** A reading between two bad ones has no line to lie on. */
function lonePoints(plot, line) {
  const values = plot.data[line];
  const lone = (index) => isNumber(values[index]) && !isNumber(values[index - 1]) && !isNumber(values[index + 1]);
  return [...values.keys()].filter(lone);
}

function shade(plot) {
  const { ctx, bbox } = plot;
  const now = plot.valToPos(0, "x", true);
  ctx.save();
  ctx.fillStyle = "#fafafa";
  ctx.fillRect(bbox.left, bbox.top, now - bbox.left, bbox.height);
  ctx.fillStyle = "#e6e8ea";
  ctx.fillRect(now, bbox.top, bbox.left + bbox.width - now, bbox.height);
  ctx.fillStyle = "#9aa1a7";
  ctx.fillRect(now, bbox.top, uPlot.pxRatio, bbox.height);
  ctx.restore();
}

/** Names each line at its right end, which saves a legend. */
function annotate(plot, { variable, range: [from, to] }) {
  const { ctx, bbox } = plot;
  const [pixel, right, bottom] = [uPlot.pxRatio, bbox.left + bbox.width, bbox.top + bbox.height];
  const height = (value) => plot.valToPos(Math.max(from, Math.min(to, value)), "y", true);
  const labels = SETTINGS.map((key, index) => {
    const value = plot.data[index + 1].at(-1);
    const arrow = value > to ? " ↑" : value < from ? " ↓" : "";
    return { value, text: `${key === "setpoint" ? "SP" : key} ${exact(value)}${arrow}`, bold: variable[`${key}_binds`] };
  });
  labels.push({ value: variable.target, text: `target ${number(variable.target, variable)}` });
  // Labels at the same height keep their order, or noise would swap them every second.
  const gap = (one, other) => (Math.abs(one - other) < (to - from) / 50 ? 0 : other - one);
  const placed = labels.filter(({ value }) => isNumber(value)).sort((one, other) => gap(one.value, other.value));
  ctx.save();
  ctx.textAlign = "left";
  ctx.textBaseline = "middle";
  let above = -Infinity;
  placed.forEach(({ value, text, bold }, index) => {
    const lowest = bottom - (placed.length - 0.5 - index) * LABEL_HEIGHT * pixel;
    above = Math.min(lowest, Math.max(height(value), above + LABEL_HEIGHT * pixel));
    ctx.font = (bold ? "bold " : "") + FONT.replace("11", 11 * pixel);
    ctx.fillStyle = bold ? INK : DIM;
    ctx.fillText(text, right + 9 * pixel, above, (LABEL_WIDTH - 13) * pixel);
  });
  if (isNumber(variable.target)) {
    ctx.translate(right, height(variable.target));
    ctx.rotate(Math.PI / 4);
    ctx.setLineDash([]);
    Object.assign(ctx, { fillStyle: "#fff", strokeStyle: INK, lineWidth: pixel });
    ctx.fillRect(-3.5 * pixel, -3.5 * pixel, 7 * pixel, 7 * pixel);
    ctx.strokeRect(-3.5 * pixel, -3.5 * pixel, 7 * pixel, 7 * pixel);
  }
  ctx.restore();
}

function pointedAt(plot, { variable, trend, overview }, time) {
  if (plot.cursor.left < 0) return "";
  const at = plot.posToVal(plot.cursor.left, "x") / overview.sample_time;
  const part = at > 0.5 ? trend.future : trend.past;
  if (!part.at.length) return "";
  const distances = part.at.map((each) => Math.abs(each - at));
  const index = distances.indexOf(Math.min(...distances));
  const when = part.time ? clock(part.time[index]) : time(part.at[index] * overview.sample_time);
  return `${when}: ${number(part.value[index], variable)} ${variable.unit}`;
}
