// Text only ever enters the page as text: nothing here, or anywhere, parses HTML.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** A line of small print. All of it is in the tooltip, in case it is cut short. */
export function note(id, text, isWarning = false) {
  const line = byId(id);
  if (line.textContent !== text) line.textContent = line.title = text;
  line.classList.toggle("warning", isWarning);
}

const builtFrom = new WeakMap();

/** Rebuild a list only if its items have changed, so that a click or an open menu survives. */
export function fill(parent, items, build) {
  const key = JSON.stringify(items);
  if (builtFrom.get(parent) === key) return;
  builtFrom.set(parent, key);
  parent.replaceChildren(...items.map(build));
}

/** Give a menu these [value, label] pairs. Its choice stays, if that is still among them. */
export function offer(select, choices) {
  const chosen = select.selectedOptions[0]?.value;
  fill(select, choices, ([value, label]) => new Option(label, value, false, value === chosen));
}
