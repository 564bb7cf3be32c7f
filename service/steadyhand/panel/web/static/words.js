// Numbers, times and statuses in an operator's words. Text reaches the page only through `write`, never as markup.

const STATUSES = {
  at_low: ["binds", "at low"],
  at_high: ["binds", "at high"],
  move_limited: ["binds", "move limit"],
  given_up: ["warning", "given up"],
  predicted: ["warning", "predicted"],
  wound_up: ["warning", "wound up"],
  local: ["warning", "in local"],
  forced: ["warning", "forced"],
  held: ["warning", "held"],
  dropped: ["error", "dropped"],
  bad: ["error", "bad"],
  reserve: ["normal", "in reserve"],
  unmeasured: ["quiet", "unmeasured"],
  off: ["quiet", "off"],
};

export const isNumber = Number.isFinite;

/** Leaves unchanged text alone, which spares the layout and keeps a selection. */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function element(tag, text = "") {
  const made = document.createElement(tag);
  write(made, text);
  return made;
}

export function fromTemplate(id, variable) {
  const made = document.getElementById(id).content.firstElementChild.cloneNode(true);
  made.dataset.id = variable.id;
  write(made.querySelector(".name"), variable.name);
  write(made.querySelector(".unit"), variable.unit);
  return made;
}

/** Fills in what a row of the overview and the heading of a trend have in common. */
export function showReading(holder, variable) {
  const { value, estimate, description, name } = variable;
  const reading = isNumber(value) || !isNumber(estimate) ? number(value, variable) : `≈ ${number(estimate, variable)}`;
  holder.dataset.level = variable.level;
  write(holder.querySelector(".value"), reading);
  write(holder.querySelector(".status"), variable.words);
  write(holder.querySelector(".description"), description);
  holder.querySelector(".label").title = `${name} ${description}`;
}

/** A change that matters, even where `scale` was left at 1 on a narrow range. */
export function notable({ scale, low, high }) {
  return isNumber(low) && isNumber(high) && high > low ? Math.min(scale, (high - low) / 10) : scale;
}

/** To a hundredth of a change that matters, so that the digits do not jump about. */
export function number(value, variable) {
  if (!isNumber(value)) return "–";
  const decimals = Math.max(0, 2 - Math.floor(Math.log10(notable(variable)) + 0.31));
  if (decimals > 7 || Math.abs(value) >= 1e9) return value.toExponential(3);
  return value.toFixed(decimals).replace(/^-(?=[0.]*$)/, "");
}

/** A setting, as it was typed. */
export const exact = (value) => (isNumber(value) ? String(Number(value.toPrecision(7))) : "");

export function clock(seconds) {
  const moment = new Date(seconds * 1000);
  const time = moment.toLocaleTimeString("en-GB");
  if (moment.toDateString() === new Date().toDateString()) return time;
  const year = moment.getFullYear() === new Date().getFullYear() ? undefined : "numeric";
  return `${moment.toLocaleDateString("en-GB", { day: "numeric", month: "short", year })} ${time}`;
}

/** How much attention a variable needs, and why. */
export function condition(variable) {
  const { status, value, low, high } = variable;
  const [level, words] = status === "predicted" && !variable.measured ? STATUSES.unmeasured : (STATUSES[status] ?? []);
  if (level && level !== "binds" && level !== "normal") return { level, words };
  // Noise about a limit that binds is not worth a colour.
  const slack = notable(variable) / 4;
  if (isNumber(value) && isNumber(low) && value < low - slack) return { level: "warning", words: "below low" };
  if (isNumber(value) && isNumber(high) && value > high + slack) return { level: "warning", words: "above high" };
  // `at_low` also stands for a target that rests on the limit, while the value may still be far from it.
  const away = (status === "at_low" && value > low + slack) || (status === "at_high" && value < high - slack);
  if (away) return { level, words: `${status.slice(3)} binds` };
  if (level) return { level, words };
  if (variable.low_binds) return { level: "binds", words: "low binds" };
  if (variable.high_binds) return { level: "binds", words: "high binds" };
  return { level: "normal", words: "" };
}
