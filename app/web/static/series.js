// One place's daily estimates, with their interval.

import { saveBlob } from "./api.js";
import { byId, el, figure, warnings } from "./dom.js";

const BLUE = "#0b6aa2";
const CAUTIONS = {
  extrapolated: "This lies outside the area, dates or covariate range of the readings.",
  imputed: "A covariate was missing here, and was filled in.",
  suspect: "A reading nearby was given less weight, and would change this estimate. The interval allows for it.",
};
const COLUMNS = ["lon", "lat", "time", "mean", "median", "sd", "lower", "upper", "mu", "sigma", "status", "status_reason"];
const box = byId("series");
let chart = null;
let answer = null;
let marked = null;

const seconds = (date) => Date.parse(date) / 1000;
const size = () => ({ width: box.clientWidth, height: innerWidth > 880 ? Math.max(220, innerHeight - 520) : 220 });

function drawMark(plot) {
  const { ctx, bbox } = plot;
  const x = plot.valToPos(seconds(marked), "x", true);
  if (!(x >= bbox.left && x <= bbox.left + bbox.width)) return;
  ctx.save();
  ctx.fillStyle = "#c2570c";
  ctx.fillRect(x - devicePixelRatio, bbox.top, 2 * devicePixelRatio, bbox.height);
  ctx.restore();
}

function draw({ predictions: rows, unit }) {
  const value = (_, number) => figure(number);
  const edge = (label) => ({ label, value, stroke: "#9cc3dc", width: 0, points: { show: false } });
  const axis = { stroke: "#55626f", grid: { stroke: "#e8ecf0", width: 1 }, ticks: { show: false } };
  const options = {
    ...size(),
    tzDate: (time) => uPlot.tzDate(new Date(time * 1000), "UTC"),
    series: [
      { label: "Date", value: "{YYYY}-{MM}-{DD}" },
      { label: "Estimate", value, stroke: BLUE, width: 1.5 },
      edge("Lower"),
      edge("Upper"),
    ],
    bands: [{ series: [3, 2], fill: "rgb(11 106 162 / 22%)" }],
    axes: [
      { ...axis, space: 70, incrs: [1, 2, 7, 14, 30, 60, 90, 180, 365, 730].map((days) => days * 86400), values: "{MMM} {D}\n{YYYY}" },
      { ...axis, label: unit ?? undefined, labelSize: 16, size: 42 },
    ],
    hooks: { draw: [drawMark] },
  };
  const columns = ["mean", "lower", "upper"].map((name) => rows.map((row) => row[name]));
  chart = new uPlot(options, [rows.map((row) => seconds(row.time)), ...columns], box);
}

/** Show an answer of the predict route, or with null, nothing. */
export function showSeries(found) {
  answer = found;
  chart?.destroy();
  chart = null;
  byId("save-series").hidden = !found;
  if (found?.predictions.length > 1) draw(found);
  markDay(marked);
}

export function markDay(date) {
  marked = date;
  chart?.redraw(false);
  // An instant, or a model with no time, has one row whatever the date.
  const row = answer?.predictions.find(({ time }) => time?.length !== "2024-01-31".length || time === date);
  const say = (...children) => byId("reading").replaceChildren(...children);
  if (!row) return say(el("p", {}, answer ? "The series does not reach this date." : "Click the map, or enter a place."));
  if (row.mean === null) return say(...warnings([`There is no estimate here: ${row.status}.`]));
  return say(
    el("p", {}, el("strong", {}, figure(row.mean)), ` ${answer.unit ?? ""}`, row.time ? ` on ${row.time.slice(0, 19).replace("T", " at ")}` : ""),
    el("p", {}, `95% interval: ${figure(row.lower)} to ${figure(row.upper)}`),
    ...warnings(row.status in CAUTIONS ? [`${CAUTIONS[row.status]} Cause: ${row.status_reason}.`] : []),
  );
}

new ResizeObserver(() => {
  if (chart && box.clientWidth && box.clientWidth !== chart.width) requestAnimationFrame(() => chart?.setSize(size()));
}).observe(box);

/** A reason holds users' names, which may have commas, or start as a spreadsheet's formula does. */
function cell(value) {
  if (typeof value !== "string") return value;
  const text = /^[=+\-@\t\r]/.test(value) && Number.isNaN(Number(value)) ? `'${value}` : value;
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

byId("save-series").addEventListener("click", () => {
  const names = COLUMNS.filter((name) => name in answer.predictions[0]);
  const lines = [names, ...answer.predictions.map((row) => names.map((name) => cell(row[name])))];
  saveBlob(new Blob([lines.map((cells) => `${cells.join()}\n`).join("")], { type: "text/csv" }), "series.csv");
});
