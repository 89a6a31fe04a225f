// The editor and the sliders. They are plain elements, so that a move reaches the server at once.
"use strict";

const byId = (id) => document.getElementById(id);
const text = byId("text");
const LINE_HEIGHT = 20;
const changes = new Map();
const hidden = new Set();
const answers = {};
const rows = new Map();
const edits = new Map();
let choice, typing, resizing;
let rowsMade = 0;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function sendDraft() {
  clearTimeout(typing);
  delete answers.download;
  Shiny.setInputValue("draft", { choice, text: text.value, changes: [...changes.values()] });
}

function sendView() {
  Shiny.setInputValue("view", { hidden: [...hidden], width: byId("chart").clientWidth });
}

function drawGutter() {
  const wrong = Object.values(answers).find((answer) => answer.line)?.line;
  const count = Math.min(text.value.split("\n").length, 5000);
  const line = (_, k) => element("div", { className: k + 1 === wrong ? "wrong" : "" }, k + 1);
  byId("gutter").replaceChildren(...Array.from({ length: count }, line));
  byId("gutter").scrollTop = text.scrollTop;
  text.style.setProperty("--wrong", `${wrong ? 6 + LINE_HEIGHT * (wrong - 1) : -99}px`);
}

function drawMessages() {
  const list = (pick, className) =>
    [...new Set(Object.values(answers).flatMap(pick))].map((words) => element("pre", { className }, words));
  byId("messages").replaceChildren(...list((x) => x.error ?? [], "error"), ...list((x) => x.warnings ?? [], ""));
  drawGutter();
}

function makeRow(control, number) {
  const { name, description, low, high, step, written } = control;
  const slider = element("input", { type: "range", min: low, max: high, step, ariaLabel: `${name} slider` });
  const box = element("input", { type: "number", step: "any", id: `value-${number}` });
  const label = element("label", { htmlFor: box.id, title: description }, element("b", {}, name), " ", description);
  const row = element("div", { className: "control" }, label, slider, box);
  row.dataset.name = name;
  row.show = (value, source) => {
    slider.min = Math.min(low, value, slider.min);
    slider.max = Math.max(high, value, slider.max);
    if (source !== slider) slider.value = value;
    if (source !== box) box.value = Number(value.toPrecision(10));
    row.classList.toggle("changed", changes.has(name));
  };
  row.addEventListener("input", ({ target }) => {
    if (!Number.isFinite(target.valueAsNumber)) return;
    changes.set(name, { name, value: target.valueAsNumber, written });
    row.show(target.valueAsNumber, target);
    sendDraft();
  });
  return row;
}

function drawControls({ controls, left_out, lapsed }) {
  for (const { name, written } of lapsed) if (changes.get(name)?.written === written) changes.delete(name);
  // Rows are kept where they can be, as one of them may be under the pointer.
  const wanted = new Map(controls.map((control) => [JSON.stringify({ ...control, value: 0 }), control]));
  const made = [...wanted].map(([key, control]) => [key, rows.get(key) ?? makeRow(control, rowsMade++)]);
  for (const [key, row] of rows) if (!wanted.has(key)) row.remove();
  rows.clear();
  const last = {};
  for (const [key, row] of made) {
    const { name, value, group } = wanted.get(key);
    const isNew = !row.isConnected;
    if (isNew) last[group] ? last[group].after(row) : byId(group).prepend(row);
    if (isNew || !changes.has(name)) row.show(changes.get(name)?.value ?? value);
    rows.set(key, (last[group] = row));
  }
  byId("left-out").textContent = left_out ? `${left_out} more values can be changed in the text.` : "";
}

Shiny.addCustomMessageHandler("model", (model) => {
  // What was typed for one model is still there on coming back to it.
  if (choice !== undefined) edits.set(choice, { text: text.value, changes: [...changes.values()] });
  const state = edits.get(model.choice) ?? model;
  choice = model.choice;
  text.value = state.text;
  changes.clear();
  hidden.clear();
  for (const change of state.changes) changes.set(change.name, change);
  drawControls({ controls: [], lapsed: [] });
  drawGutter();
  sendView();
  sendDraft();
});

Shiny.addCustomMessageHandler("working", ({ pane }) => {
  byId(pane)?.classList.add("stale");
});

Shiny.addCustomMessageHandler("pane", (answer) => {
  answers[answer.pane] = answer;
  const pane = byId(answer.pane);
  if (answer.controls) drawControls(answer);
  if (answer.html) pane.innerHTML = answer.html; // escaped by the server's templates
  pane?.classList.remove("stale");
  pane?.classList.toggle("failed", "error" in answer);
  drawMessages();
});

text.addEventListener("input", () => {
  drawGutter();
  clearTimeout(typing);
  typing = setTimeout(sendDraft, 350);
});
text.addEventListener("scroll", () => (byId("gutter").scrollTop = text.scrollTop));
byId("reset").addEventListener("click", () => {
  changes.clear();
  sendDraft();
});
byId("curves").addEventListener("change", ({ target }) => {
  target.checked ? hidden.delete(target.dataset.name) : hidden.add(target.dataset.name);
  sendView();
});
addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(sendView, 200);
});
