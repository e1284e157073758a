// The model's tiles and their legend. Tiles are fetched by script, since an image cannot send a key.

import { request } from "./api.js";
import { byId, el, figure } from "./dom.js";

const SIZE = 256;

export const Surface = L.GridLayer.extend({
  initialize(template, options) {
    this.template = template;
    L.setOptions(this, { zIndex: 2, keepBuffer: 1, updateWhenZooming: false, className: "surface", ...options });
    this.on("tileunload", ({ tile }) => tile.loading.abort());
  },

  createTile(coordinates, done) {
    const tile = el("canvas", { width: SIZE, height: SIZE, loading: new AbortController() });
    const { signal } = tile.loading;
    request(L.Util.template(this.template, coordinates), { signal })
      .then((reply) => reply.blob())
      .then(createImageBitmap)
      .then((picture) => {
        tile.getContext("2d").drawImage(picture, 0, 0);
        done(null, tile);
      })
      .catch((error) => signal.aborted || done(error, tile));
    return tile;
  },
});

export function showLegend(legend, threshold) {
  const key = (className, text) => el("span", {}, el("i", { className }), text);
  if (!legend) return byId("legend").replaceChildren(key("monitor", "Monitor"));
  const isChance = legend.statistic === "p_exceed";
  const name = { mean: "Estimate", sd: "Standard deviation", p_exceed: `Chance above ${threshold}` }[legend.statistic];
  const ramp = el("div", { className: "ramp" });
  ramp.style.background = `linear-gradient(to right, ${legend.stops.map(([, color]) => color).join()})`;
  const labels = legend.stops.filter((_, i) => i % 2 === 0).map(([value]) => (isChance ? `${100 * value}%` : figure(value)));
  if (!isChance) labels.push(`${labels.pop()}+`);
  return byId("legend").replaceChildren(
    el("strong", {}, legend.unit ? `${name} (${legend.unit})` : name),
    el("div", { className: "scale" }, ramp, el("div", { className: "ticks" }, labels.map((text) => el("span", {}, text)))),
    key("monitor", "Monitor"),
    key("stripes", "Extrapolated, suspect or imputed"),
  );
}
