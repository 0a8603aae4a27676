// The editor in which columns are given to blocks, and blocks to stages.

import {
  button,
  columns,
  field,
  h,
  hint,
  input,
  numberInput,
  own,
  panel,
  row,
  select,
  show,
  table,
} from "./dom.js";

const MOST_SHOWN = 300;
const STARTING_BLOCKS = [
  { name: "materials", stage: 0, role: "process" },
  { name: "process", stage: 1, role: "process" },
  { name: "quality", stage: 1, role: "output" },
];

/** Returns its view, and a function that gives the blocks and limits of a spec. */
export function blockEditor(dataset, earlier) {
  const names = dataset.columns
    .filter((column) => column.kind === "number")
    .map((column) => column.name);
  const blocks = (earlier?.blocks ?? STARTING_BLOCKS).map((block) => ({
    lags: 0,
    columns: [],
    ...block,
  }));
  const owners = new Map(blocks.flatMap((block) => block.columns.map((name) => [name, block])));
  const limits = new Map(
    names.map((name) => [name, { ...own(earlier?.specifications ?? {}, name) }]),
  );
  const [blockList, columnList, bulk] = [h("div"), h("div"), h("span")];
  const search = input(null, { type: "search", oninput: drawColumns });

  const matching = () =>
    names.filter((name) => name.toLowerCase().includes(search.value.toLowerCase()));
  const choices = () => [["", "Not used"], ...blocks.map((block, index) => [index, block.name])];

  function assign(chosen, index) {
    for (const name of chosen) owners.set(name, blocks[index]);
    drawColumns();
  }

  function drawBlocks() {
    const rows = blocks.map((block, index) => {
      const bound = (key, label, convert, after) => ({
        "aria-label": `${label} of block ${index + 1}`,
        value: block[key],
        required: true,
        onchange: (event) => {
          block[key] = convert(event.target.value);
          after?.();
        },
      });
      const remove = () => {
        blocks.splice(index, 1);
        drawBlocks();
      };
      return [
        input(null, { ...bound("name", "Name", String, drawColumns), size: 11 }),
        numberInput(null, {
          ...bound("stage", "Stage", Number),
          min: 0,
          step: 1,
          style: "width: 56px",
        }),
        select(
          null,
          [
            ["process", "Measured"],
            ["output", "Predicted"],
          ],
          block.role,
          bound("role", "Role", String, drawColumns),
        ),
        numberInput(null, {
          ...bound("lags", "Lags", Number),
          min: 0,
          step: 1,
          style: "width: 56px",
        }),
        button("Remove", remove),
      ];
    });
    show(blockList, table(["Name", "Stage", "Its columns are", "Lags", ""], rows));
    drawColumns();
  }

  function limitInputs(name) {
    return ["lower", "upper"].map((side) =>
      numberInput(null, {
        "aria-label": `${side} limit of ${name}`,
        placeholder: side,
        value: limits.get(name)[side],
        style: "width: 76px",
        onchange: ({ target }) =>
          (limits.get(name)[side] = target.value === "" ? null : Number(target.value)),
      }),
    );
  }

  function drawColumns() {
    const found = matching();
    const rows = found.slice(0, MOST_SHOWN).map((name) => {
      const specification = h("div", { class: "row" });
      const drawLimits = () =>
        show(specification, owners.get(name)?.role === "output" && limitInputs(name));
      const onchange = (event) => {
        owners.set(name, blocks[event.target.value]);
        drawLimits();
      };
      return [
        name,
        select(null, choices(), blocks.indexOf(owners.get(name)), {
          "aria-label": `Block of ${name}`,
          onchange,
        }),
        drawLimits(),
      ];
    });
    const scrolled = columnList.firstChild?.scrollTop ?? 0;
    show(
      columnList,
      rows.length
        ? table(["Column", "Block", "Specification"], rows)
        : hint("No column of numbers matches."),
      found.length > MOST_SHOWN &&
        hint(`${found.length - MOST_SHOWN} more match. They can be assigned all at once, above.`),
    );
    columnList.firstChild.scrollTop = scrolled;
    const all = select(null, [["none", "Choose…"], ...choices()], "none", {
      onchange: (event) => assign(matching(), event.target.value),
    });
    show(bulk, field(`Give all ${found.length} to`, all));
  }

  function add() {
    const stage = Math.max(0, ...blocks.map((block) => block.stage));
    blocks.push({ name: `block ${blocks.length + 1}`, stage, role: "process", lags: 0 });
    drawBlocks();
  }

  function spec() {
    const filled = blocks.map((block) => ({
      ...block,
      columns: names.filter((name) => owners.get(name) === block),
    }));
    const used = filled.filter((block) => block.columns.length);
    if (!used.length) throw new Error("Give some columns to a block first.");
    const outputs = used
      .filter((block) => block.role === "output")
      .flatMap((block) => block.columns);
    const specified = outputs.filter(
      (name) => (limits.get(name).lower ?? limits.get(name).upper) != null,
    );
    return {
      blocks: used,
      specifications: Object.fromEntries(specified.map((name) => [name, limits.get(name)])),
    };
  }

  drawBlocks();
  const view = columns(
    panel(
      "1. Blocks",
      hint(
        "A block is a group of columns that become known together. Raw materials are stage 0. Put laboratory results in a predicted block, at the last stage that affects them. Lags add earlier rows, for a continuous process.",
      ),
      blockList,
      row(button("Add a block", add)),
    ),
    panel("2. Columns", row(field("Names that contain", search), bulk), columnList),
  );
  return { view, spec };
}
