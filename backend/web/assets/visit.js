// This tab's stay in one conversation: its session, and who else is there.

import { refusedWith, talk } from "./api.js";
import { Link } from "./link.js";
import { coalesced, Emitter, keepFresh, on } from "./tasks.js";

/** @typedef {{sessionId: string, userId: string, name: string, flags: number}} Person */

const gone = "It was deleted, or you are no longer part of it.";

/**
 * Events: "room" and "people" when those change; "chat" when there may be new
 * messages; "callEnded" by a moderator; "ended" with a sentence that says why.
 */
export class Visit extends Emitter {
  link = new Link();
  /** @type {Map<string, Person>} By signaling session. */
  people = new Map();

  #session = "";
  #password = "";
  #entered = false; // with a Talk session that no signaling session has used yet
  #leaving = new AbortController();

  /**
   * @param {import("./api.js").Room} room
   * @param {import("./api.js").User | undefined} user
   */
  constructor(room, user) {
    super();
    this.room = room;
    this.user = user;
    this.guestName = "";
  }

  /** Aborts when the visit is over. */
  get signal() {
    return this.#leaving.signal;
  }

  /**
   * @param {string} method
   * @param {"room" | "call" | "chat" | "guest" | "bot"} area
   * @param {string} [path] Below the conversation's token.
   * @param {Record<string, any>} [parameters]
   */
  request(method, area, path = "", parameters) {
    const version = area === "room" || area === "call" ? "v4" : "v1";
    return talk(method, `/${version}/${area}/${this.room.token}${path}`, parameters, { session: this.#session });
  }

  /** Gets a Talk session. The cookie is shared by all tabs, so each names its own. */
  async enter(password = this.#password) {
    this.room = await talk("POST", `/v4/room/${this.room.token}/participants/active`, { password }, { session: this.#session || "new" });
    this.#session = this.room.sessionId;
    this.#password = password;
    if (!this.user && this.guestName) await this.setGuestName(this.guestName);
    this.#entered = true;
  }

  /** @param {string} displayName */
  async setGuestName(displayName) {
    const former = this.guestName;
    this.guestName = displayName;
    try {
      await this.request("POST", "guest", "/name", { displayName });
    } catch (error) {
      this.guestName = former;
      throw error;
    }
  }

  /** Follows the conversation, after enter(). */
  start() {
    const catchUp = () => {
      this.emit("chat");
      this.refresh();
    };
    on(this.link, "frame", (frame) => this.#receive(frame));
    on(this.link, "status", (status) => status === "reconnecting" || catchUp());
    on(this.link, "refused", (error) => error.status === 401 || this.#end(error.reason === "password" ? "Its password has changed." : gone));
    on(this.link, "lost", () => {
      this.people.clear();
      this.emit("people");
    });
    keepFresh(catchUp, this.signal);
    const enter = async () => {
      if (!this.#entered) await this.enter();
      this.#entered = false;
      return this.#session;
    };
    this.link.open(this.user?.id ?? "", { token: this.room.token, enter });
  }

  refresh = coalesced(async () => {
    if (this.signal.aborted) return;
    try {
      this.room = await this.request("GET", "room");
      if (!this.signal.aborted) this.emit("room");
    } catch (error) {
      if (!refusedWith(error, 404)) throw error;
      this.#end(gone);
    }
  });

  close() {
    if (this.signal.aborted) return;
    this.#leaving.abort();
    // A bye ends the Talk session too, but a poll's does not outlive a closing page.
    if (this.#session && this.link.status !== "websocket") {
      talk("DELETE", `/v4/room/${this.room.token}/participants/active`, undefined, { session: this.#session, keepalive: true }).catch(() => {});
    }
    this.link.close();
  }

  /** @param {string} why */
  #end(why) {
    if (this.signal.aborted) return;
    this.#session = "";
    this.close();
    this.emit("ended", why);
  }

  /** @param {import("../spreed/client.js").Frame} frame */
  #receive({ type, room, event }) {
    if (type === "room") return room.roomid ? this.refresh() : this.#end(gone);
    if (type !== "event") return;
    const payload = event[event.type];
    switch (`${event.target}/${event.type}`) {
      case "room/message":
        if (payload.data?.type === "chat") this.emit("chat");
        return;
      case "roomlist/update":
        if (payload.roomid === this.room.token) this.refresh();
        return;
      case "roomlist/disinvite":
        if (payload.roomid === this.room.token) this.#end(payload.reason === "deleted" ? "It was deleted." : "You are no longer part of it.");
        return;
      case "room/join":
      case "room/change":
        for (const { sessionid, userid, user } of payload) {
          const known = this.people.get(sessionid);
          const name = user?.displayname || known?.name || userid || "Guest";
          this.people.set(sessionid, { sessionId: sessionid, userId: userid ?? "", name, flags: known?.flags ?? 0 });
          // A name that changed between the hello and the join has reached nobody.
          const outdated = !known && !this.user && sessionid === this.link.sessionId && name !== this.guestName;
          if (outdated) this.setGuestName(this.guestName).catch((error) => console.debug(error));
        }
        break;
      case "room/leave":
        for (const sessionid of payload) this.people.delete(sessionid);
        if (this.room.hasCall) this.refresh();
        break;
      case "participants/update":
        this.#updateCallList(payload);
        this.refresh();
        break;
      default:
        return;
    }
    this.emit("people");
  }

  /** @param {{all?: boolean, incall?: number, users?: {sessionId: string, inCall: number, displayName?: string}[]}} update */
  #updateCallList({ all, incall = 0, users = [] }) {
    // The list is complete: whoever it leaves out is not in the call.
    const entries = new Map(users.map((entry) => [entry.sessionId, entry]));
    for (const person of this.people.values()) {
      const entry = entries.get(person.sessionId);
      person.flags = all ? incall : (entry?.inCall ?? 0);
      person.name = entry?.displayName || person.name;
    }
    if (all && !incall) this.emit("callEnded");
  }
}
