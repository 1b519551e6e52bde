// A conversation's messages: the newest, older ones on demand, and those that arrive.

import { Composer } from "./composer.js";
import { button, describe, fill, h } from "./dom.js";
import { messageElement } from "./message.js";
import { coalesced, on } from "./tasks.js";

/** @typedef {import("./api.js").Message} Message */

const pageSize = 50;

export class Chat {
  #visit;
  #onRead;
  /** @type {Message | undefined} */
  #oldest;
  /** @type {Message | undefined} */
  #newest;
  #loaded = false;
  #loadingOlder = false;
  #hasOlder = false;
  #following = true;
  #read = 0;
  #top = h("div", { class: "top" }, "Loading…");
  #log = h("div", { role: "log", "aria-label": "Messages" });
  #scroller = h("div", { class: "messages", tabindex: 0, onscroll: () => this.#scrolled() }, this.#top, this.#log);
  #jump = button("New messages", () => this.#follow(), { kind: "primary jump" });

  /**
   * @param {import("./visit.js").Visit} visit
   * @param {() => void} onRead Is called when the read marker has moved.
   */
  constructor(visit, onRead) {
    this.#visit = visit;
    this.#onRead = onRead;
    this.composer = new Composer(visit, () => {
      this.#follow();
      this.#update();
    });
    this.#jump.hidden = true;
    this.element = h("section", { class: "chat", "aria-label": "Chat" }, this.#scroller, h("div", { class: "anchor" }, this.#jump), this.composer.element);

    const resizes = new ResizeObserver(() => this.#following && this.#follow());
    resizes.observe(this.#scroller);
    visit.signal.addEventListener("abort", () => resizes.disconnect());
    on(visit, "chat", this.#update);
    this.#update();
  }

  /**
   * @param {Record<string, number>} parameters
   * @returns {Promise<Message[]>}
   */
  async #fetch(parameters) {
    return (await this.#visit.request("GET", "chat", "", { limit: pageSize, setReadMarker: 0, ...parameters })) ?? [];
  }

  #update = coalesced(async () => {
    if (this.#visit.signal.aborted) return;
    if (!this.#loaded) return this.#loadOlder();
    for (;;) {
      const messages = await this.#fetch({ lookIntoFuture: 1, timeout: 0, lastKnownMessageId: this.#newest?.id ?? 0 });
      if (messages.length === 0) break;
      this.#log.append(...this.#elements(messages, this.#newest));
      this.#newest = messages.at(-1);
      if (this.#following) this.#follow();
      else this.#jump.hidden = false;
    }
    this.#markRead();
  });

  async #loadOlder() {
    if (this.#loadingOlder) return;
    this.#loadingOlder = true;
    try {
      const messages = (await this.#fetch({ lookIntoFuture: 0, lastKnownMessageId: this.#oldest?.id ?? 0 })).reverse();
      const fromBottom = this.#scroller.scrollHeight - this.#scroller.scrollTop;
      // The former first message may no longer begin a day, or a run by one author.
      if (this.#oldest) this.#log.firstElementChild?.replaceWith(...this.#elements([this.#oldest], messages.at(-1)));
      this.#log.prepend(...this.#elements(messages, undefined));
      this.#oldest = messages[0] ?? this.#oldest;
      this.#newest ??= messages.at(-1);
      this.#loaded = true;
      this.#hasOlder = messages.length > 0 && messages[0].systemMessage !== "conversation_created"; // long messages cut a page short
      fill(this.#top, this.#hasOlder ? button("Show earlier messages", () => this.#loadOlder()) : "This is the start of the conversation.");
      if (this.#following) this.#follow();
      else this.#scroller.scrollTop = this.#scroller.scrollHeight - fromBottom;
    } catch (error) {
      fill(this.#top, h("p", { class: "problem" }, describe(error)), button("Try again", () => (this.#loaded ? this.#loadOlder() : this.#update())));
    }
    this.#loadingOlder = false;
  }

  /**
   * @param {Message[]} messages
   * @param {Message | undefined} before
   */
  #elements(messages, before) {
    const context = { ownId: this.#visit.room.actorId, reply: this.composer.replyTo.bind(this.composer) };
    return messages.map((message, i) => messageElement(message, messages[i - 1] ?? before, context));
  }

  #scrolled() {
    const { scrollTop, scrollHeight, clientHeight } = this.#scroller;
    this.#following = scrollHeight - scrollTop - clientHeight < 60;
    if (this.#following) {
      this.#jump.hidden = true;
      this.#markRead();
    } else if (scrollTop < 200 && this.#hasOlder) {
      this.#loadOlder();
    }
  }

  #follow() {
    this.#following = this.#jump.hidden = true;
    this.#scroller.scrollTop = this.#scroller.scrollHeight;
    this.#markRead();
  }

  #markRead = coalesced(async () => {
    const id = this.#newest?.id ?? 0;
    if (!this.#visit.user || this.#visit.signal.aborted || id <= this.#read || document.hidden || !this.#following) return;
    await this.#visit.request("POST", "chat", "/read", { lastReadMessage: id });
    this.#read = id;
    this.#onRead();
  });
}
