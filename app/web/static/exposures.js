// The last view: addresses in, exposures out.

import { Calls, formOf, request } from "./api.js";
import { acceptDrops, byId, el, facts, onSubmit, Status, table, warnings } from "./dom.js";

const PREVIEW_ROWS = 10;
const PREVIEW = ["id", "window", "start_date", "end_date", "days_covered", "mean", "lower", "upper", "p_exceed", "status", "status_reason"];
const calls = new Calls("exposures");
const status = new Status("exposure-status");
const form = byId("exposure");
let model;

export function show(chosen) {
  model = chosen;
  const { needs } = model.summary;
  byId("exposure-needs").hidden = byId("daily-field").hidden = !needs.length;
  byId("exposure-needs").textContent = `This model also needs these columns: ${needs.join(", ")}.`;
  byId("exposure-result").replaceChildren();
  status.clear();
}

async function compute(signal) {
  const { file, windows, daily, periods, threshold } = form.elements;
  const options = { model_id: model.id };
  if (periods.value) options.periods = periods.value;
  if (threshold.value) options.threshold = threshold.valueAsNumber;
  const files = { file: file.files[0], windows: windows.files[0], daily: model.summary.needs.length && daily.files[0] };
  byId("exposure-result").replaceChildren();
  const job = await calls.job("Compute exposures", "/v1/exposures", { form: formOf(files, options), signal }, status);
  const path = `/v1/exposures/${job.id}/result`;
  const { exposures: rows } = await (await request(`${path}?format=json&limit=${PREVIEW_ROWS}`, { signal })).json();
  const names = PREVIEW.filter((name) => name in (rows[0] ?? {}));
  const save = () => calls.download("Download them", path, "exposures.csv").catch((error) => status.fail(error));
  const statuses = Object.entries(job.statuses).map(([name, count]) => [`Status ${name}`, count]);
  byId("exposure-result").replaceChildren(
    facts([["Rows", job.n_rows], ...statuses, ["Unit", job.unit]]),
    ...warnings(job.warnings),
    table("The first exposures", names, rows.map((row) => names.map((name) => row[name]))),
    el("button", { type: "button", onclick: save }, "Download the exposures"),
  );
}

acceptDrops(form.elements.file);
onSubmit(form, () => status.run(compute));
