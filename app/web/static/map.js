// The map view: monitors, the surface on a chosen day, and the series at a chosen place.

import { Calls } from "./api.js";
import { addBasemap } from "./basemap.js";
import { byId, el, figure, onSubmit, Status } from "./dom.js";
import { markDay, showSeries } from "./series.js";
import { showLegend, Surface } from "./surface.js";

const DAY = 86_400_000;
const MOST_DAYS = 3660;
const calls = new Calls("map");
const [status, seriesStatus] = [new Status("map-status"), new Status("series-status")];
const controls = byId("surface").elements;
const place = byId("place").elements;
let settings, map, monitors, pin, model, bounds, subdaily, pause;
let surfaces = [];

const shifted = (date, days) => new Date(Date.parse(date) + days * DAY).toISOString().slice(0, 10);
const daysBetween = (first, second) => (Date.parse(second) - Date.parse(first)) / DAY;
const nearMap = (lon) => lon - 360 * Math.round((lon - map.getCenter().lng) / 360);
const setBusy = (busy) => byId("map").setAttribute("aria-busy", String(busy));

export function configure(given) {
  settings = given;
}

function createMap() {
  map = L.map("map", { preferCanvas: true, zoomSnap: 0.25, maxZoom: 18, fadeAnimation: false }).setView([0, 0], 1);
  map.attributionControl.setPrefix("Leaflet");
  L.control.scale({ imperial: false, position: "topright" }).addTo(map);
  addBasemap(map, settings).catch((error) => status.fail(error));
  monitors = L.layerGroup().addTo(map);
  pin = L.circleMarker([0, 0], { radius: 8, color: "#fff", weight: 2.5, fillColor: "#c2570c", fillOpacity: 1 });
  map.on("click", ({ latlng }) => pick(latlng));
  map.on("keypress", ({ originalEvent: event }) => {
    if (event.key === "Enter" && event.target === byId("map")) pick(map.getCenter());
  });
  new ResizeObserver(() => byId("map").clientWidth && map.invalidateSize()).observe(byId("map"));
}

function addMonitor({ geometry, properties: { site_id: name, n, mean } }) {
  const [lon, lat] = geometry.coordinates;
  const style = { radius: 3.5, color: "#1d2733", weight: 1.2, fillColor: "#fff", fillOpacity: 1 };
  const limits = model.summary.n_censored ? ", with any below a detection limit at that limit" : "";
  const text = `${name}: mean ${figure(mean)} ${model.summary.unit ?? ""} of ${figure(n)} readings${limits}`;
  L.circleMarker([lat, nearMap(lon)], style).bindTooltip(() => el("span", {}, text)).addTo(monitors);
}

function addDevice({ geometry, properties: { site_id: name, n } }) {
  const [lon, lat] = geometry.coordinates;
  const style = { radius: 2, stroke: false, fillColor: "#1d2733", fillOpacity: 0.7 };
  const text = `${name}: ${figure(n)} readings of another source`;
  L.circleMarker([lat, nearMap(lon)], style).bindTooltip(() => el("span", {}, text)).addTo(monitors);
}

function removeSurfaces(kept) {
  surfaces.filter((surface) => surface !== kept).forEach((surface) => surface.remove());
  surfaces = kept ? [kept] : [];
}

async function drawSurface(signal) {
  const { needs, start } = model.summary;
  if (needs.length) {
    status.warn(`No surface: this model needs ${needs.join(", ")} at every place. Fit it with layers instead.`);
    setBusy(false);
    return;
  }
  const query = new URLSearchParams({ statistic: controls.statistic.value });
  if (subdaily) query.set("ahead_minutes", controls.ahead.value);
  else if (start) query.set("date", controls.date.value);
  if (query.get("statistic") === "p_exceed") query.set("threshold", controls.threshold.value);
  let found;
  try {
    found = await calls.json("The tiles and their legend", `/v1/models/${model.id}/tilejson.json?${query}`, { signal });
  } catch (error) {
    // The surface of another day must not pass for this one's.
    if (!signal.aborted) {
      removeSurfaces();
      setBusy(false);
    }
    throw error;
  }
  const template = found.tiles[0].slice(found.tiles[0].indexOf("/v1/"));
  const wraps = bounds.getEast() > 180;
  const surface = new Surface(template, { opacity: settings.basemap_url ? 0.75 : 1, ...(!wraps && { bounds }) });
  // The old surface stays until the new one is whole, so that sliding through the days does not flicker.
  surfaces.splice(1).forEach((unfinished) => unfinished.remove());
  surfaces.push(surface);
  surface.on("tileerror", ({ error }) => status.fail(error));
  surface.on("loading", () => setBusy(true));
  surface.on("load", () => {
    if (surfaces.at(-1) !== surface) return;
    removeSurfaces(surface);
    setBusy(signal.aborted);
  });
  showLegend(found.legend, query.get("threshold"));
  surface.addTo(map);
  if (!surface.isLoading()) surface.fire("load");
}

function pick(latlng) {
  place.lat.value = latlng.lat.toFixed(5);
  place.lon.value = latlng.wrap().lng.toFixed(5);
  loadSeries();
}

function askForSeries(signal) {
  const { start, end } = model.summary;
  const path = `/v1/models/${model.id}/predict`;
  const point = { lat: place.lat.valueAsNumber, lon: place.lon.valueAsNumber };
  if (subdaily) {
    const json = { points: [point], ahead_minutes: Number(controls.ahead.value) };
    return calls.json("The estimate at a place", path, { json, signal });
  }
  const query = new URLSearchParams(point);
  if (start) {
    query.set("start_date", daysBetween(start, end) < MOST_DAYS ? start : shifted(end, 1 - MOST_DAYS));
    query.set("end_date", end);
  }
  return calls.json("The series at a place", `${path}?${query}`, { signal });
}

function loadSeries() {
  pin.setLatLng([place.lat.valueAsNumber, nearMap(place.lon.valueAsNumber)]).addTo(map);
  showSeries(null);
  seriesStatus.run(async (signal) => showSeries(await askForSeries(signal)));
}

function showTimeFields() {
  for (const field of document.querySelectorAll(".timed")) field.hidden = subdaily || !model.summary.start;
  byId("ahead-field").hidden = !subdaily;
}

export function show(chosen) {
  model = chosen;
  bounds = null;
  if (!map) createMap();
  const { start, end } = model.summary;
  subdaily = false;
  showTimeFields();
  controls.day.max = start ? daysBetween(start, end) : 0;
  controls.day.value = controls.day.max;
  controls.day.ariaValueText = controls.date.value = end ?? "";
  clearTimeout(pause);
  setBusy(true);
  removeSurfaces();
  monitors.clearLayers();
  pin.remove();
  seriesStatus.clear();
  showLegend(null);
  showSeries(null);
  markDay(end);
  status.run(async (signal) => {
    const found = await calls.json("The monitors", `/v1/models/${model.id}/monitors`, { signal });
    const { bbox, features } = found;
    subdaily = found.subdaily;
    showTimeFields();
    bounds = L.latLngBounds([bbox[1], bbox[0]], [bbox[3], bbox[2]]);
    map.invalidateSize().fitBounds(bounds, { animate: false });
    found.devices.forEach(addDevice);
    features.forEach(addMonitor);
    const means = features.map(({ properties }) => properties.mean).sort((a, b) => a - b);
    controls.threshold.value = Number(means[means.length >> 1].toPrecision(2));
    await drawSurface(signal);
  });
}

byId("surface").addEventListener("input", ({ target }) => {
  const { start } = model.summary;
  byId("threshold-field").hidden = controls.statistic.value !== "p_exceed";
  if (target === controls.day) controls.date.value = shifted(start, controls.day.valueAsNumber);
  if (!bounds || !target.value) return;
  if (target === controls.date) controls.day.value = daysBetween(start, controls.date.value);
  controls.day.ariaValueText = controls.date.value;
  markDay(controls.date.value);
  if (target === controls.ahead && map.hasLayer(pin)) loadSeries();
  setBusy(true);
  status.clear();
  clearTimeout(pause);
  pause = setTimeout(() => status.run(drawSurface), 150);
});
onSubmit(byId("surface"), () => {});
onSubmit(byId("place"), loadSeries);
