// The list of a user's conversations.

import { pathOf, refusedWith, RoomType, talk } from "./api.js";
import { avatar, button, describe, h, refill } from "./dom.js";
import { logo } from "./gate.js";
import { authorOf, plainText } from "./message.js";
import { coalesced, Emitter, keepFresh } from "./tasks.js";

/** @typedef {import("./api.js").Room} Room */

/** @param {number} seconds */
function when(seconds) {
  const date = new Date(seconds * 1000);
  const today = date.toDateString() === new Date().toDateString();
  return date.toLocaleString(undefined, today ? { timeStyle: "short" } : { month: "short", day: "numeric" });
}

/** @param {Room} room */
function preview({ hasCall, lastMessage: message }) {
  if (hasCall) return "Call in progress";
  if (!message || Array.isArray(message)) return "No messages yet";
  return (message.systemMessage ? "" : `${authorOf(message)}: `) + plainText(message).slice(0, 200);
}

/** Events: "open" with a token; "create"; "settings"; "signOut"; "signedOut" by the server; "change". */
export class Sidebar extends Emitter {
  /** @type {Room[] | undefined} */
  #rooms;
  #current = "";
  #problem = "";
  #list = h("ul", { class: "rooms" });
  #closing = new AbortController();

  /** @param {import("./api.js").User} user */
  constructor(user) {
    super();
    this.connection = h("span", { class: "subtitle" });
    this.element = h(
      "nav",
      { class: "sidebar", "aria-label": "Conversations" },
      h("header", {}, logo(), h("b", { class: "lines" }, "Switchboard"), button("New conversation", () => this.emit("create"), { icon: "plus", kind: "icon primary" })),
      this.#list,
      h(
        "footer",
        {},
        avatar(user.displayname),
        h("span", { class: "lines" }, h("b", { class: "clip" }, user.displayname), this.connection),
        button("Settings", () => this.emit("settings"), { icon: "settings", kind: "icon" }),
        button("Sign out", () => this.emit("signOut"), { icon: "signOut", kind: "icon" }),
      ),
    );
    keepFresh(this.refresh, this.#closing.signal);
    this.refresh();
  }

  get unread() {
    return (this.#rooms ?? []).reduce((sum, room) => sum + this.#unreadIn(room), 0);
  }

  /** @param {string} token */
  select(token) {
    this.#current = token;
    this.#render();
  }

  refresh = coalesced(async () => {
    if (this.#closing.signal.aborted) return;
    try {
      /** @type {Room[]} */
      const rooms = await talk("GET", "/v4/room");
      this.#rooms = rooms.sort((a, b) => b.lastActivity - a.lastActivity);
    } catch (error) {
      if (refusedWith(error, 401) && !this.#closing.signal.aborted) return this.emit("signedOut");
      this.#problem = describe(error);
    }
    this.#render();
  });

  close() {
    this.#closing.abort();
  }

  /**
   * The count of the open conversation would flash up with each message.
   * @param {Room} room
   */
  #unreadIn(room) {
    return room.token === this.#current && !document.hidden ? 0 : room.unreadMessages;
  }

  #render() {
    const note = this.#rooms ? "No conversations yet. Start one with the + button." : this.#problem || "Loading…";
    refill(this.#list, ...(this.#rooms?.length ? this.#rooms.map((room) => this.#item(room)) : [h("li", { class: "hint" }, note)]));
    this.emit("change");
  }

  /** @param {Room} room */
  #item(room) {
    const unread = this.#unreadIn(room);
    const onclick = (/** @type {MouseEvent} */ event) => {
      if (event.ctrlKey || event.metaKey || event.shiftKey) return;
      event.preventDefault();
      this.emit("open", room.token);
    };
    const badge = { class: room.unreadMention ? "badge mentioned" : "badge", role: "img", "aria-label": `${unread} unread${room.unreadMention ? ", mentioning you" : ""}` };
    const link = h(
      "a",
      { href: pathOf(room.token), "data-key": room.token, "aria-current": room.token === this.#current && "page", onclick },
      avatar(room.displayName, room.type === RoomType.oneToOne ? undefined : room.type === RoomType.public ? "link" : "people"),
      h(
        "span",
        { class: "lines" },
        h("span", { class: "row" }, h("b", { class: "clip" }, room.displayName), h("small", {}, when(room.lastActivity))),
        h("span", { class: "row" }, h("small", { class: room.hasCall ? "clip live" : "clip" }, preview(room)), unread > 0 && h("span", badge, (room.unreadMention ? "@ " : "") + (unread > 99 ? "99+" : unread))),
      ),
    );
    return h("li", {}, link);
  }
}
