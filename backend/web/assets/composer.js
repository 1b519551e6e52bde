// The field in which a message is written.

import { button, describe, fill, h } from "./dom.js";
import { icon } from "./icons.js";
import { quote } from "./message.js";
import { Suggestions } from "./suggestions.js";

/** @type {Map<string, string>} What was left unsent, by person and conversation. */
const drafts = new Map();

export class Composer {
  #visit;
  #onSent;
  #input = h("textarea", { rows: 1, maxlength: 32000, placeholder: "Write a message", "aria-label": "Message", dir: "auto" });
  #suggestions = new Suggestions(this.#input, (choice) => this.#mention(choice));
  #replying = h("div", { class: "replying" });
  #problem = h("p", { class: "problem", role: "alert" });
  /** @type {import("./api.js").Message | undefined} */
  #parent;
  #sending = Promise.resolve();

  /**
   * @param {import("./visit.js").Visit} visit
   * @param {() => void} onSent
   */
  constructor(visit, onSent) {
    this.#visit = visit;
    this.#onSent = onSent;
    const input = this.#input;
    const send = h("button", { class: "icon primary", "aria-label": "Send", title: "Send" }, icon("send"));
    this.element = h("form", { class: "composer" }, this.#suggestions.element, this.#problem, this.#replying, h("div", { class: "entry" }, input, send));
    this.element.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#send();
    });
    input.addEventListener("keydown", (event) => {
      if (event.defaultPrevented || event.isComposing) return;
      if (event.key === "Escape") this.replyTo(undefined);
      if (event.key !== "Enter" || event.shiftKey) return;
      event.preventDefault();
      this.#send();
    });
    input.addEventListener("input", () => this.#suggest());
    input.addEventListener("blur", () => this.#suggestions.clear());

    const draftKey = `${visit.room.token} ${visit.user?.id}`;
    input.value = drafts.get(draftKey) ?? "";
    visit.signal.addEventListener("abort", () => drafts.set(draftKey, input.value));
  }

  focus() {
    this.#input.focus();
  }

  /** @param {import("./api.js").Message | undefined} message */
  replyTo(message) {
    this.#parent = message;
    fill(this.#replying, message && quote(message), message && button("Cancel the reply", () => this.replyTo(undefined), { icon: "close", kind: "icon" }));
    this.focus();
  }

  #send() {
    const message = this.#input.value.trim();
    const parent = this.#parent;
    if (!message) return;
    this.#input.value = this.#problem.textContent = "";
    this.#suggestions.clear();
    this.replyTo(undefined);
    // One at a time, so that quick messages keep their order.
    this.#sending = this.#sending.then(async () => {
      try {
        await this.#visit.request("POST", "chat", "", { message, replyTo: parent?.id ?? 0 });
        this.#onSent();
      } catch (error) {
        this.#problem.textContent = `Not sent. ${describe(error)}`;
        this.#input.value = [message, this.#input.value].filter(Boolean).join("\n");
        this.replyTo(this.#parent ?? parent);
      }
    });
  }

  /** What follows an @ just before the caret. */
  get #typedName() {
    return /(?:^|\s)@([^\s@"]*)$/.exec(this.#input.value.slice(0, this.#input.selectionStart))?.[1];
  }

  #suggest() {
    const search = this.#typedName;
    if (search === undefined) this.#suggestions.clear();
    else this.#suggestions.show(search, this.#visit.request("GET", "chat", "/mentions", { search, limit: 6 }).catch(() => []));
  }

  /** @param {import("./api.js").Suggestion} choice */
  #mention({ id }) {
    const typed = this.#typedName;
    const caret = this.#input.selectionStart;
    if (typed !== undefined) this.#input.setRangeText(/^\w+$/.test(id) ? `${id} ` : `"${id}" `, caret - typed.length, caret, "end");
    this.#suggestions.clear();
  }
}
