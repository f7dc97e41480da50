// Making elements. Strings become text nodes, never markup.

export const find = (selector, within = document) => within.querySelector(selector);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== null) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const emptyState = (text) => html("p", { class: "empty" }, text);

/** Call the handler that a clicked element's data-action names. */
export function onActions(container, handlers) {
  container.addEventListener("click", (event) => handlers[event.target.closest("[data-action]")?.dataset.action]?.());
}

export function onWidthChange(element, redraw) {
  let width = element.clientWidth;
  new ResizeObserver(() => {
    if (element.clientWidth === width) return;
    width = element.clientWidth;
    requestAnimationFrame(redraw);
  }).observe(element);
}

/** Say how an action went; the tone is "ok", "warning", "critical" or none. */
export function tell(element, text, tone = "") {
  element.className = `outcome ${tone}`;
  element.textContent = text;
}

/** Give a select these values, leaving it alone if it has them, since it may be open. */
export function offer(select, values, label = String) {
  if (values.join() === [...select.options].map((option) => option.value).join()) return;
  const chosen = select.value;
  select.replaceChildren(...values.map((value) => html("option", { value }, label(value))));
  if (values.includes(chosen)) select.value = chosen;
}
