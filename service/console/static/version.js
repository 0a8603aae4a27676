// What one version has learnt.

import { download, get, path, withQuery } from "./api.js";
import { axis, bars, dot, line, plot } from "./charts.js";
import {
  button,
  columns,
  field,
  h,
  hint,
  labelled,
  link,
  notes,
  number,
  own,
  panel,
  percent,
  row,
  s,
  select,
  show,
  table,
} from "./dom.js";
import { chosenVersion, modelHeading, promoteButton } from "./models.js";
import { network } from "./network.js";

const MOST_BARS = 18;

// On the same rows, the unexplained share goes with the square of the error.
function bestRule({ q2, rmsecv, baseline_rmsecv: rules }) {
  if (!rules || !rmsecv || q2 === null) return "–";
  const least = Math.min(...Object.values(rules).filter((error) => error !== null));
  return (1 - (1 - q2) * (least / rmsecv) ** 2).toFixed(2);
}

function accuracyPanel({ spec, summary }) {
  const outputs = Object.keys(summary.stages[0].outputs);
  const cells = (name, describe) =>
    summary.stages.map((stage) =>
      own(stage.outputs, name) ? describe(stage.outputs[name]) : "Measured",
    );
  const rows = [
    ["Method", ...summary.stages.map((stage) => stage.method)],
    ["Components", ...summary.stages.map((stage) => stage.components)],
    ["Alarms, held out", ...summary.stages.map((stage) => percent(stage.held_out_alarm_rate, 1))],
    ...outputs.flatMap((name) => [
      [`${name}, Q²`, ...cells(name, (found) => found.q2?.toFixed(2) ?? "–")],
      [`${name}, Q² of the best simple rule`, ...cells(name, bestRule)],
      [
        `${labelled(spec, name)}, 95% interval`,
        ...cells(name, (found) => `± ${number(found.interval, 2)}`),
      ],
    ]),
  ];
  const gains = summary.stages.map(({ stage, q2 }) => ({
    name: `Stage ${stage}`,
    value: 100 * (q2 ?? 0),
    note: percent(q2),
  }));
  return panel(
    "What each stage adds",
    columns(
      table(["", ...summary.stages.map((stage) => `Stage ${stage.stage}`)], rows),
      outputs.length > 0 &&
        bars("Variance of the outputs predicted in held-out rows, Q² (%)", gains),
    ),
  );
}

function observedPanel(spec, stage, output) {
  const found = own(stage.held_out, output);
  if (!found) return null;
  const range = (what) =>
    axis(`${what} ${labelled(spec, output)}`, [...found.observed, ...found.predicted]);
  const { low, high } = range("");
  const draw = (x, y) => [
    line(x(low), y(low), x(high), y(high), "limit"),
    found.rows.map((at, index) =>
      dot(x(found.predicted[index]), y(found.observed[index]), "cloud", `Row ${at}`),
    ),
  ];
  return panel(
    "Observed against predicted",
    hint("Each row was predicted by a model that had not seen it."),
    plot(range("Predicted"), range("Observed"), draw),
  );
}

function scoresPanel(spec, rows, monitor, limit) {
  const [first = [], second] = monitor.score_covariance;
  if (!first[0]) return null;
  if (!second) return oneScorePanel(rows, monitor.scores.flat(), Math.sqrt(first[0] * limit));
  // T² of two scores is chi-square with two degrees of freedom. The ellipse is its circle, mapped
  // by the Cholesky factor of their covariance.
  const radius = Math.sqrt(-2 * Math.log(1 - spec.confidence));
  const [a, b] = [Math.sqrt(first[0]), first[1] / Math.sqrt(first[0])];
  const c = Math.sqrt(Math.max(second[1] - b * b, 0));
  const ellipse = Array.from({ length: 91 }, (_, step) => {
    const [u, v] = [Math.cos, Math.sin].map((wave) => radius * wave((step * Math.PI) / 45));
    return [a * u, b * u + c * v];
  });
  const isOutside = ([t1, t2]) => Math.hypot(t1 / a, (t2 - (b * t1) / a) / c) > radius;
  const range = (index) =>
    axis(
      `Score ${index + 1} (scaled units)`,
      [...ellipse, ...monitor.scores].map((point) => point[index]),
    );
  const draw = (x, y) => [
    s("polyline", { points: ellipse.map(([u, v]) => `${x(u)},${y(v)}`).join(" "), class: "limit" }),
    monitor.scores.map((point, index) =>
      dot(x(point[0]), y(point[1]), isOutside(point) ? "alarm" : "cloud", `Row ${rows[index]}`),
    ),
  ];
  return panel(
    "Scores",
    hint(
      `Training rows, with the ${number(100 * spec.confidence, 6)}% T² ellipse of the first two components.`,
    ),
    plot(range(0), range(1), draw),
  );
}

function oneScorePanel(rows, scores, limit) {
  const across = axis("Row", rows);
  const draw = (x, y) => [
    [-limit, limit].map((at) => line(x(across.low), y(at), x(across.high), y(at), "limit")),
    scores.map((score, index) =>
      dot(
        x(rows[index]),
        y(score),
        Math.abs(score) > limit ? "alarm" : "cloud",
        `Row ${rows[index]}`,
      ),
    ),
  ];
  const chart = plot(across, axis("Score 1 (scaled units)", [...scores, -limit, limit]), draw);
  return panel(
    "Scores",
    hint("The monitor has one component here, so its T² limit is a pair of lines."),
    chart,
  );
}

/** The largest few, in the given order. */
function largest(items) {
  const kept = new Set(
    [...items].sort((a, b) => Math.abs(b.value) - Math.abs(a.value)).slice(0, MOST_BARS),
  );
  return [
    items.filter((item) => kept.has(item)),
    kept.size < items.length && ` These are the largest ${kept.size} of ${items.length}.`,
  ];
}

function columnPanels(fit, known, component) {
  const blocks = (fit?.blocks ?? []).filter(
    (block) => block.vip || known.includes(block.name) || !fit.outputs.length,
  );
  const each = (pick) =>
    blocks
      .flatMap((block) => block.columns.map((name, index) => ({ name, value: pick(block, index) })))
      .filter((item) => item.value != null);
  const [vip, moreVip] = largest(
    each((block, index) => block.vip?.[index]).sort((a, b) => b.value - a.value),
  );
  const [loadings, moreLoadings] = largest(
    each((block, index) => block.loadings[index][component]),
  );
  return [
    vip.length > 0 &&
      panel(
        "Importance of each column",
        hint("Above 1 is more than the average column.", moreVip),
        bars("VIP (no unit)", vip, 1),
      ),
    loadings.length > 0 &&
      panel(
        "Loadings",
        hint("Columns with large loadings move together.", moreLoadings),
        bars(`Loading on component ${component + 1} (no unit)`, loadings),
      ),
  ];
}

function stageExplorer({ spec, summary }, report) {
  const view = h("div", { class: "stack" });
  function draw(index, wanted, component) {
    const stage = report.stages[index];
    const outputs = Object.keys(stage.held_out);
    const output = outputs.includes(wanted) ? wanted : outputs[0];
    const fit = stage.fits.find((own) => own.outputs.includes(output)) ?? stage.fits[0];
    const choice = (label, options, chosen, redraw) =>
      options.length > 0 &&
      field(
        label,
        select(null, options, chosen, { onchange: ({ target }) => redraw(target.value) }),
      );
    show(
      view,
      row(
        choice(
          "Stage",
          report.stages.map((own, at) => [at, own.stage]),
          index,
          (value) => draw(value, output, 0),
        ),
        choice("Output", outputs, output, (value) => draw(index, value, 0)),
        choice(
          "Component",
          Array.from({ length: fit?.components ?? 0 }, (_, at) => [at, at + 1]),
          component,
          (value) => draw(index, output, Number(value)),
        ),
      ),
      columns(
        observedPanel(spec, stage, output),
        scoresPanel(spec, report.rows, stage.monitor, summary.stages[index].limits.t2),
        columnPanels(fit, summary.stages[index].blocks, component),
      ),
    );
  }
  draw(report.stages.length - 1, null, 0);
  return view;
}

export async function versionPage(name, wanted) {
  const address = path`v1/models/${name}/versions/${wanted}`;
  const [[version, versions], report] = await Promise.all([
    chosenVersion(name, wanted),
    get(`${address}/report`),
  ]);
  const { spec, summary, aliases, dataset_id } = version;
  const abnormal = summary.stages.flatMap((stage) => stage.abnormal_rows);
  const exclude = [...new Set([...spec.exclude_rows, ...abnormal])].sort((a, b) => a - b).join(",");
  const again = withQuery(path`#/datasets/${dataset_id}/train`, {
    model: name,
    version: wanted,
    exclude,
  });
  return [
    modelHeading(
      name,
      null,
      `${name}, version ${wanted}${aliases.length ? ` (${aliases.join(", ")})` : ""}`,
    ),
    row(
      promoteButton(version, versions),
      dataset_id &&
        !spec.batches && // the form has no trajectories
        link(
          again,
          abnormal.length ? "Train again without the abnormal rows" : "Train again",
          "button",
        ),
      button("Export", () => download(`${address}/file`, `${name}-${wanted}.stagewise`)),
    ),
    summary.warnings.length > 0 &&
      panel("Worth knowing", notes(summary.warnings.map((warning) => warning.message))),
    panel(
      "Network",
      hint(
        "A link shows how much of the later block's variance the earlier one explains on its own.",
      ),
      network(spec.blocks, report.edges),
    ),
    accuracyPanel(version),
    stageExplorer(version, report),
  ];
}
