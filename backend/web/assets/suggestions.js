// A list of suggestions for a text field, chosen from by pointer or arrow keys.

import { avatar, fill, h } from "./dom.js";

/** @typedef {import("./api.js").Suggestion} Suggestion */

let lists = 0;

export class Suggestions {
  element = h("ul", { class: "suggestions", role: "listbox", id: `suggestions-${++lists}`, "aria-label": "Suggestions" });

  #input;
  #choose;
  /** @type {Suggestion[]} */
  #items = [];
  #current = 0;
  #searches = 0;

  /**
   * Make this before other listeners to the field's keys: those it uses are marked defaultPrevented.
   * @param {HTMLElement} input
   * @param {(choice: Suggestion) => void} choose
   */
  constructor(input, choose) {
    this.#input = input;
    this.#choose = choose;
    input.setAttribute("aria-autocomplete", "list");
    input.setAttribute("aria-controls", this.element.id);
    input.addEventListener("keydown", (event) => this.#press(event));
    this.element.addEventListener("mousedown", (event) => event.preventDefault()); // the field keeps the focus
  }

  /**
   * Shows the result, unless a later search has begun.
   * @param {string} typed
   * @param {Promise<Suggestion[]>} search
   * @returns {Promise<number | undefined>} How many are shown.
   */
  async show(typed, search) {
    const turn = ++this.#searches;
    // Meanwhile, Enter must not pick what no longer fits.
    this.#render(this.#items.filter(({ id, label }) => `${id} ${label}`.toLowerCase().includes(typed.toLowerCase())), 0);
    const items = await search;
    if (turn !== this.#searches) return undefined;
    this.#render(items, 0);
    return items.length;
  }

  clear() {
    this.#searches++;
    this.#render([], 0);
  }

  /** @param {KeyboardEvent} event */
  #press(event) {
    const { length } = this.#items;
    if (length === 0 || event.isComposing) return;
    if (event.key === "ArrowDown") this.#render(this.#items, (this.#current + 1) % length);
    else if (event.key === "ArrowUp") this.#render(this.#items, (this.#current + length - 1) % length);
    else if (event.key === "Enter") this.#choose(this.#items[this.#current]);
    else if (event.key === "Escape") this.clear();
    else return;
    event.preventDefault();
  }

  /**
   * @param {Suggestion[]} items
   * @param {number} current
   */
  #render(items, current) {
    this.#items = items;
    this.#current = current;
    const options = items.map((item, i) =>
      h(
        "li",
        { role: "option", id: `${this.element.id}-${i}`, "aria-selected": String(i === current), onclick: () => this.#choose(item) },
        avatar(item.label, item.source === "groups" || item.source === "calls" ? "people" : undefined),
        h("span", { class: "clip" }, item.label),
        h("small", { class: "clip" }, { groups: "group", guests: "guest", bots: "bot", calls: "everyone" }[item.source] ?? (item.id !== item.label && item.id)),
      ),
    );
    fill(this.element, ...options);
    options[current]?.scrollIntoView({ block: "nearest" });
    this.#input.setAttribute("aria-activedescendant", options[current]?.id ?? "");
  }
}
