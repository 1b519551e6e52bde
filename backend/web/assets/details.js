// The panel beside a conversation: who is here, who belongs to it, and its settings.

import { CallFlag, moderates, Role, RoomType } from "./api.js";
import { ask, confirmFirst, openDialog } from "./dialog.js";
import { avatar, button, h, refill } from "./dom.js";
import { rememberName } from "./gate.js";
import { toggle } from "./section.js";
import { coalesced, on } from "./tasks.js";

/** @typedef {import("./api.js").Attendee} Attendee */

/**
 * Who is here, with a user's several tabs as one.
 * @param {import("./visit.js").Visit} visit
 */
export function present(visit) {
  const byFlags = [...visit.people.values()].sort((a, b) => a.flags - b.flags);
  return [...new Map(byFlags.map((person) => [person.userId || person.sessionId, person])).values()].sort((a, b) => a.name.localeCompare(b.name));
}

/**
 * @param {string} name
 * @param {(string | false | undefined)[]} notes
 * @param {import("./dom.js").Child} [action]
 */
const row = (name, notes, action) => h("li", {}, avatar(name), h("span", { class: "lines" }, h("span", { class: "clip" }, name), h("small", {}, notes.filter(Boolean).join(" · "))), action);

export class Details {
  #visit;
  #leave;
  /** @type {Attendee[]} */
  #attendees = [];
  /** @type {{id: number, name: string, description: string, state: number}[]} */
  #bots = [];
  #content = h("div", { class: "content" });

  /**
   * @param {import("./visit.js").Visit} visit
   * @param {{close: () => void, leave: () => void}} actions leave is called once the conversation is no longer the user's.
   */
  constructor(visit, { close, leave }) {
    this.#visit = visit;
    this.#leave = leave;
    this.closeButton = button("Close the panel", close, { icon: "close", kind: "icon" });
    const header = h("header", {}, h("h2", {}, "People and settings"), this.closeButton);
    const onkeydown = (/** @type {KeyboardEvent} */ event) => event.key === "Escape" && close();
    this.element = h("aside", { class: "details", hidden: true, "aria-label": "People and settings", onkeydown }, header, this.#content);
    on(visit, "people", () => this.update());
    on(visit, "room", () => this.update());
  }

  update() {
    if (this.element.hidden) return;
    this.#render();
    if (this.#visit.user) this.#fetchAttendees();
  }

  #fetchAttendees = coalesced(async () => {
    this.#attendees = await this.#visit.request("GET", "room", "/participants");
    this.#bots = moderates(this.#visit.room) ? await this.#visit.request("GET", "bot") : [];
    this.#render();
  });

  #render() {
    const { link, user } = this.#visit;
    const here = present(this.#visit).map(({ name, userId, sessionId, flags }) =>
      row(name, [(user ? userId === user.id : sessionId === link.sessionId) && "you", !userId && "guest", flags & CallFlag.inCall ? "in the call" : undefined]),
    );
    const members = this.#attendees.map((attendee) => this.#member(attendee));
    const bots = this.#bots.map(({ id, name, description, state }) => {
      const change = (/** @type {boolean} */ on) => this.#visit.request(on ? "POST" : "DELETE", "bot", `/${id}`);
      return row(name, [description], toggle({ label: `Add the bot ${name}`, on: state === 1 }, change, this.#fetchAttendees));
    });
    refill(
      this.#content,
      h("h3", {}, "Here now"),
      here.length > 0 ? h("ul", { class: "people here" }, ...here) : h("p", { class: "hint" }, "Not known while the page is connecting."),
      members.length > 0 && h("h3", {}, "Members"),
      h("ul", { class: "people" }, ...members),
      bots.length > 0 && h("h3", {}, "Bots"),
      h("ul", { class: "people" }, ...bots),
      h("div", { class: "stack settings" }, ...this.#settings()),
    );
  }

  /** @param {Attendee} attendee */
  #member(attendee) {
    const { room } = this.#visit;
    const name = attendee.displayName || "Guest";
    const owner = attendee.participantType === Role.owner;
    const direct = room.type === RoomType.oneToOne;
    const manageable = moderates(room) && !direct && !owner && attendee.actorId !== room.actorId;
    return row(
      name,
      [!direct && moderates(attendee) && (owner ? "owner" : "moderator"), attendee.actorType === "guests" && "guest", attendee.participantType === Role.byLink && "came by the link"],
      manageable && button(`Manage ${name}`, () => this.#manage(attendee, name), { icon: "more", kind: "icon", key: `attendee-${attendee.attendeeId}` }),
    );
  }

  /**
   * @param {Attendee} attendee
   * @param {string} name
   */
  #manage(attendee, name) {
    /** @type {(method: string, path: string) => () => Promise<void>} */
    const act = (method, path) => async () => {
      dialog.close();
      await this.#visit.request(method, "room", path, { attendeeId: attendee.attendeeId });
      this.update();
    };
    const actions = moderates(attendee)
      ? [button("Take moderator rights away", act("DELETE", "/moderators"))]
      : [attendee.participantType !== Role.byLink && button("Make a moderator", act("POST", "/moderators")), button("Remove from the conversation", act("DELETE", "/attendees"), { kind: "warning" })];
    const dialog = openDialog(name, h("div", { class: "stack" }, ...actions));
  }

  #settings() {
    const visit = this.#visit;
    const { room, user } = visit;
    const rename = () =>
      ask({ title: "Rename the conversation", label: "Name", value: room.displayName, maxlength: 255 }, async (roomName) => {
        await visit.request("PUT", "room", "", { roomName });
        visit.refresh();
      });
    const changeName = () =>
      ask({ title: "Change your name", label: "Your name", value: visit.guestName, maxlength: 64 }, async (name) => {
        await visit.setGuestName(name);
        rememberName(name);
      });
    /** @type {(verb: string, text: string, path: string) => () => void} */
    const quit = (verb, text, path) => () =>
      confirmFirst({ title: `${verb} “${room.displayName}”?`, text, verb }, async () => {
        await visit.request("DELETE", "room", path);
        this.#leave();
      });
    return [
      !user && button("Change your name", changeName),
      moderates(room) && room.type !== RoomType.oneToOne && button("Rename", rename),
      user && room.canLeaveConversation && button("Leave conversation", quit("Leave", "It will disappear from your list.", "/participants/self"), { kind: "warning" }),
      room.canDeleteConversation && button("Delete conversation", quit("Delete", "Its messages will be deleted for everyone. This cannot be undone.", ""), { kind: "warning" }),
    ];
  }
}
