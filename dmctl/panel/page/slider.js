// One slider, with a box to type its value in.

import { element } from "./dom.js";

let made = 0;

export class Slider {
  #origin;
  #digits;
  #bounds;
  #value = 0;
  #typing = false;

  /** `onMove` is called for the user's changes alone. A double click returns to `origin`. */
  constructor({ index, name, origin, digits, onMove }) {
    [this.#origin, this.#digits] = [origin, digits];
    const [id, ariaLabel] = [`slider-${made++}`, name || index];
    this.range = element("input", { type: "range", id, ariaLabel, step: 10 ** -digits });
    this.box = element("input", { type: "number", ariaLabel, step: "any", required: true });
    const label = element("label", { htmlFor: id }, element("span", {}, index), name);
    this.row = element("div", { className: "slider" }, label, this.range, this.box);

    const move = (value) => {
      this.show(value, this.#bounds);
      onMove(value);
    };
    this.range.oninput = () => move(this.range.valueAsNumber);
    this.range.ondblclick = () => move(origin);
    this.box.oninput = () => (this.#typing = true);
    this.box.onchange = () => {
      // A slip such as 50 for 0.50 lies outside the slider, and is not sent.
      if (!this.box.reportValidity()) return;
      this.#typing = false;
      move(this.box.valueAsNumber);
    };
    this.box.onblur = () => {
      this.#typing = false;
      this.show(this.#value, this.#bounds);
    };
  }

  /** The bounds widen to hold a value that another client has set. */
  show(value, bounds) {
    [this.#value, this.#bounds] = [value, bounds];
    const atLeast = this.range.matches(":focus") ? this.range : bounds; // no shrinking under a drag
    const min = Math.min(atLeast.min, bounds.min, Math.floor(value * 100) / 100);
    const max = Math.max(atLeast.max, bounds.max, Math.ceil(value * 100) / 100);
    Object.assign(this.range, { min, max, value });
    Object.assign(this.box, { min, max });
    const text = value.toFixed(this.#digits);
    if (!this.#typing && this.box.value !== text) this.box.value = text;

    const along = (each) => `${(100 * (each - min)) / (max - min)}%`;
    this.range.style.setProperty("--from", along(Math.min(value, this.#origin)));
    this.range.style.setProperty("--to", along(Math.max(value, this.#origin)));
    this.row.classList.toggle("at-origin", value === this.#origin);
  }
}
