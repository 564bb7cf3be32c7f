// Asks the daemon once a second, and says so when what is shown is no longer fresh.

import { Row } from "./overview.js";
import { Trend } from "./trends.js";
import { clock, condition, element, write } from "./words.js";

const POLL_MS = 1000;
const SILENCE_MS = 4000;
const MOST_TRENDS = 48;
const MOST_CHIPS = 5;
const STAGES = { reserve: "warning", released: "warning", backup_solver: "warning", last_plan: "error", hold: "error" };

const byId = (id) => document.getElementById(id);
const views = new Map();
const inSight = new Set();
const listed = new Map();
let overview = null;
let answeredAt = performance.now();
let refusal = "";
let hurry = false;

const watcher = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) {
    const view = views.get(target.dataset.id);
    if (view?.trend.element !== target) continue;
    if (isIntersecting) {
      inSight.add(view);
    } else {
      inSight.delete(view);
      view.trend.clear();
    }
  }
  hurry = true;
});

async function ask(path) {
  // From the origin, because `fetch` refuses to build on an address that was typed with a login in it.
  const url = new URL(path, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(2 * SILENCE_MS) });
  refusal = response.ok ? "" : response.status === 401 ? "the login is refused" : `the daemon answers ${response.status}`;
  if (refusal) throw new Error(refusal);
  return response.json();
}

async function refresh() {
  overview = await ask("data/overview");
  showStatus();
  showVariables();
  showLogs();
  const wanted = [...inSight].slice(0, MOST_TRENDS).map((view) => view.position);
  if (wanted.length) {
    const { horizon, variables } = await ask(`data/trends?rows=${wanted}${byId("whole").checked ? "&whole" : ""}`);
    for (const trend of variables) {
      const view = views.get(trend.id);
      if (inSight.has(view)) view.trend.draw(view.variable, { ...trend, horizon }, overview, byId("limits").checked);
    }
  }
  answeredAt = performance.now();
}

function showStatus() {
  const { name, state, stage, model, cycle, time, alarm } = overview;
  const shed = stage === "shed";
  write(byId("name"), name);
  write(byId("state"), shed ? "SHED" : (state ?? "waiting").toUpperCase());
  byId("state").dataset.level = shed ? "error" : (STAGES[stage] ?? (state === "on" ? "normal" : "quiet"));
  write(byId("reason"), overview.reason ?? "No cycle has ended yet.");
  const facts = [overview.mode !== state && `mode ${overview.mode}`, model && `model ${model}`];
  facts.push(stage && `stage ${stage.replace("_", " ")}`);
  write(byId("facts"), `${facts.filter(Boolean).join(" · ")}\n${time ? `cycle ${cycle} at ${clock(time)}` : ""}`);
  write(byId("alarm"), alarm ? `Alarm: ${alarm}` : "");
  byId("alarm").hidden = !alarm;
}

function showVariables() {
  const { variables } = overview;
  // The daemon may have been started again with another file.
  if (changed("variables", variables.map(({ id, unit }) => [id, unit]))) forgetVariables();
  variables.forEach((variable, position) => {
    [variable.kind, variable.name] = variable.id.split(".");
    if (overview.state === "off") variable.target = null;
    Object.assign(variable, condition(variable));
    const view = views.get(variable.id) ?? addView(variable, position);
    view.variable = variable;
    view.row.show(variable);
    view.trend.show(variable);
  });
  filter();
  const urgent = ["error", "warning"].flatMap((level) => variables.filter((variable) => variable.level === level));
  if (changed("attention", urgent.map(({ id, words }) => [id, words]))) {
    const rest = urgent.length > MOST_CHIPS ? [`and ${urgent.length - MOST_CHIPS} more`] : [];
    byId("attention").replaceChildren(...urgent.slice(0, MOST_CHIPS).map(chip), ...rest);
  }
}

function addView(variable, position) {
  const view = { position, row: new Row(variable), trend: new Trend(variable) };
  view.row.element.addEventListener("click", () => goTo(variable.id));
  view.row.element.addEventListener("keydown", ({ key }) => key === "Enter" && goTo(variable.id));
  views.set(variable.id, view);
  watcher.observe(view.trend.element);
  return view;
}

function forgetVariables() {
  for (const { row, trend } of views.values()) {
    trend.clear();
    trend.element.remove();
    row.element.remove();
  }
  watcher.disconnect();
  views.clear();
  inSight.clear();
}

function chip({ id, name, words, level }) {
  const button = element("button", `${name} ${words}`);
  button.className = "status";
  button.dataset.level = level;
  button.addEventListener("click", () => goTo(id));
  return button;
}

function goTo(id) {
  const { row, trend } = views.get(id);
  if (row.element.hidden) {
    byId("find").value = "";
    filter();
  }
  document.querySelector(".chosen")?.classList.remove("chosen");
  trend.element.classList.add("chosen");
  row.element.scrollIntoView({ block: "nearest" });
  trend.element.scrollIntoView({ block: "nearest" });
}

function filter() {
  const wanted = byId("find").value.trim().toLowerCase();
  let found = 0;
  for (const { variable, row, trend } of views.values()) {
    const matches = `${variable.id} ${variable.description}`.toLowerCase().includes(wanted);
    const shown = matches && !(byId("marked").checked && ["normal", "quiet"].includes(variable.level));
    row.element.hidden = trend.element.hidden = !shown;
    found += shown;
  }
  byId("none").hidden = found > 0;
}

function showLogs() {
  const { pending, pending_count: count } = overview;
  byId("pending").hidden = !count;
  write(byId("pending").querySelector("h2"), `Pending changes${count > pending.length ? `: the first of ${count}` : ""}`);
  for (const id of ["pending", "events"]) {
    if (changed(id, [overview[id], new Date().getDate()])) {
      byId(id).querySelector("ol").replaceChildren(...overview[id].map(logLine));
    }
  }
}

function logLine({ time, severity, message }) {
  const line = element("li");
  line.dataset.level = severity ?? "info";
  line.append(element("time", clock(time)), element("span", message));
  return line;
}

function changed(topic, content) {
  const [before, now] = [listed.get(topic), JSON.stringify(content)];
  listed.set(topic, now);
  return before !== now;
}

function daemonFault() {
  const silence = performance.now() - answeredAt;
  if (silence > SILENCE_MS) return refusal || `no answer from the daemon for ${Math.round(silence / 1000)} s`;
  return overview?.overdue ? "the daemon answers, but its cycles have stopped" : "";
}

function showStaleness() {
  const fault = daemonFault();
  const cause = fault || (overview?.connected === false ? "the plant gives no fresh data" : "");
  const last = fault && overview?.time ? ` The last cycle seen was at ${clock(overview.time)}.` : "";
  write(byId("stale"), cause && `STALE: ${cause}.${last}`);
  byId("stale").hidden = !cause;
  // Without the plant the daemon's own state and events are still true, and matter most.
  document.body.classList.toggle("stale", Boolean(cause));
  document.body.classList.toggle("silent", Boolean(fault));
  document.title = `${cause ? "STALE" : byId("state").textContent} · ${overview?.name ?? "Steadyhand"}`;
}

async function poll() {
  for (;;) {
    const began = performance.now();
    hurry = false;
    await refresh().catch((error) => console.warn(error));
    showStaleness();
    do await new Promise((resolve) => setTimeout(resolve, 100));
    while (!hurry && performance.now() - began < POLL_MS);
  }
}

document.querySelector("nav").addEventListener("input", () => {
  filter();
  hurry = true;
});
addEventListener("resize", () => (hurry = true));
setInterval(showStaleness, 500);
poll();
