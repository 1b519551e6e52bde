// Builds elements. Strings only ever become text nodes, so nothing that people write is read as markup.

import { icon } from "./icons.js";

/** @typedef {Node | string | false | undefined} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | number | boolean | undefined | ((event: any) => unknown)>} [attributes] A function under "onclick" listens to "click".
 * @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice(2), value);
    else if (value !== undefined && value !== false) element.setAttribute(name, value === true ? "" : String(value));
  }
  fill(element, ...children);
  return element;
}

/**
 * @param {Element} element
 * @param {Child[]} children
 */
export function fill(element, ...children) {
  element.replaceChildren(...children.filter((child) => child !== false && child !== undefined));
}

/**
 * Like fill, but the keyboard's focus moves on to the new element with the same data-key.
 * @param {Element} element
 * @param {Child[]} children
 */
export function refill(element, ...children) {
  const key = element.contains(document.activeElement) && document.activeElement?.getAttribute("data-key");
  fill(element, ...children);
  const successor = key && element.querySelector(`[data-key="${CSS.escape(key)}"]`);
  if (successor instanceof HTMLElement) successor.focus({ preventScroll: true });
}

/** @param {unknown} error */
export const describe = (error) => (error instanceof Error ? error.message : String(error));

/** @param {string} text */
export function toast(text) {
  const note = h("p", {}, text);
  document.getElementById("toasts")?.append(note);
  setTimeout(() => note.remove(), 3000 + 40 * text.length);
}

/**
 * A button whose action reports its own failure.
 * @param {string} label
 * @param {() => unknown} action
 * @param {{icon?: import("./icons.js").IconName, kind?: string, key?: string}} [look] Of kind "icon", the label is a tooltip.
 */
export function button(label, action, { icon: name, kind, key = label } = {}) {
  const onclick = async () => {
    try {
      await action();
    } catch (error) {
      toast(describe(error));
    }
  };
  const bare = kind?.split(" ").includes("icon");
  const attributes = { type: "button", class: kind, "data-key": key, "aria-label": label, title: bare && label, onclick };
  return h("button", attributes, name && icon(name), !bare && h("span", {}, label));
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 */
export const field = (label, control) => h("label", { class: "field" }, h("span", {}, label), control);

/**
 * A form that shows why its submission failed, and cannot be sent twice at once.
 * @param {() => unknown} submit
 * @param {Child[]} fields
 * @param {Child[]} buttons
 */
export function form(submit, fields, ...buttons) {
  const problem = h("p", { class: "problem", role: "alert" });
  const element = h("form", { class: "stack" }, ...fields, problem, h("div", { class: "actions" }, ...buttons));
  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (element.hasAttribute("aria-busy")) return;
    element.setAttribute("aria-busy", "true");
    problem.textContent = "";
    try {
      await submit();
    } catch (error) {
      problem.textContent = describe(error);
    }
    element.removeAttribute("aria-busy");
  });
  return element;
}

/**
 * @param {string} name Picks the colour, and the initials.
 * @param {import("./icons.js").IconName} [symbol] Stands in for the initials.
 */
export function avatar(name, symbol) {
  const initials = name.trim().split(/\s+/, 2).map(([first]) => first).join("").toUpperCase();
  const element = h("span", { class: "avatar", "aria-hidden": "true" }, symbol ? icon(symbol) : initials);
  const hue = [...name].reduce((sum, character) => (sum * 37 + character.charCodeAt(0)) % 360, 0);
  element.style.setProperty("--hue", String(hue));
  return element;
}

/**
 * Fills a space that has nothing else to show.
 * @param {string} title
 * @param {string} text
 * @param {Child[]} actions
 */
export const emptyState = (title, text, ...actions) => h("div", { class: "empty" }, icon("chat"), h("h2", {}, title), h("p", {}, text), ...actions);
