// One row of the overview: a variable against its limits.

import { exact, fromTemplate, isNumber, notable, number, showReading, write } from "./words.js";

const LOW_END = 15; // per cent of the bar, which leaves room to show a value beyond a limit
const HIGH_END = 85;

export class Row {
  constructor(variable) {
    this.element = fromTemplate("row", variable);
    document.getElementById(variable.kind).append(this.element);
  }

  show(variable) {
    const part = (name) => this.element.querySelector(`.${name}`);
    const [from, to] = ends(variable);
    const place = (value) => Math.max(3, Math.min(97, LOW_END + ((HIGH_END - LOW_END) * (value - from)) / (to - from)));
    const marks = { now: variable.value ?? variable.estimate, target: variable.target, setpoint: variable.setpoint };
    showReading(this.element, variable);
    part("bar").hidden = !isNumber(from);
    part("bar").title = isNumber(variable.target) ? `target ${number(variable.target, variable)}` : "";
    for (const [name, value] of Object.entries(marks)) {
      part(name).hidden = !isNumber(value);
      part(name).style.left = `${place(value)}%`;
    }
    const range = part("range");
    range.hidden = !isNumber(variable.low ?? variable.high);
    range.style.left = `${isNumber(variable.low) ? place(variable.low) : 0}%`;
    range.style.right = `${isNumber(variable.high) ? 100 - place(variable.high) : 0}%`;
    for (const side of ["low", "high"]) {
      const binds = Boolean(variable[`${side}_binds`]) || variable.status === `at_${side}`;
      write(part(side), exact(variable[side]));
      part(side).classList.toggle("binds", binds);
      range.classList.toggle(`${side}-binds`, binds);
      range.classList.toggle(`no-${side}`, !isNumber(variable[side]));
    }
  }
}

/** The values at the two ends of the bar. They follow only the settings, so that the scale stands still. */
function ends(variable) {
  const { low, high, setpoint } = variable;
  const reach = 5 * notable(variable);
  if (isNumber(low) && isNumber(high) && high > low) return [low, high];
  if (isNumber(low)) return [low, low + 2 * Math.max(reach, (setpoint ?? low) - low)];
  if (isNumber(high)) return [high - 2 * Math.max(reach, high - (setpoint ?? high)), high];
  return isNumber(setpoint) ? [setpoint - reach, setpoint + reach] : [];
}
