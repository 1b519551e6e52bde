// Being in a call: the devices, the flags that the backend has, and who is connected to.

import { CallFlag, refusedWith } from "./api.js";
import { Conference } from "./conference.js";
import { Devices } from "./devices.js";
import { Mesh } from "./mesh.js";
import { coalesced, Emitter, on } from "./tasks.js";

/** @typedef {import("./peer.js").Signal} Signal */
/** @typedef {{reconcile: () => void, changed: () => void}} Hooks */

/** Events: "change"; "failed" with an error. */
export class Call extends Emitter {
  /** @type {Devices | undefined} Set while this tab is in the call. */
  devices;

  /** @type {Mesh | Conference | undefined} Set while the backend lists this session in the call. */
  #connections;
  /** @type {Map<string, Signal[]>} From those not yet listed as callers, who must not get our media unseen. */
  #early = new Map();
  #visit;
  #announced = 0; // the flags that the backend has

  /** @param {import("./visit.js").Visit} visit */
  constructor(visit) {
    super();
    this.#visit = visit;
    on(visit, "people", () => this.#reconcile());
    on(visit, "callEnded", () => {
      this.#announced = 0;
      this.leave();
    });
    on(visit.link, "frame", ({ type, message }) => type === "message" && this.#receive(message.sender.sessionid, message.data));
    on(visit.link, "lost", () => {
      this.#announced = 0;
      if (this.#connections instanceof Conference) this.#disconnect(); // the media server has ended them with the session
    });
    on(visit.link, "status", () => this.#announce());
    visit.signal.addEventListener("abort", () => this.leave());
  }

  /**
   * @param {"cameras" | "screens"} kind
   * @param {string} sessionId
   */
  peer(kind, sessionId) {
    return this.#connections?.[kind].get(sessionId);
  }

  /** What keeps this tab from taking part fully, as a sentence, or "". */
  get problem() {
    if (this.#connections instanceof Conference && this.#connections.unreachable) {
      return "The media server cannot be reached, so nobody sees or hears you. A firewall here or at the server may block its port.";
    }
    return this.devices?.problem ?? "";
  }

  /** The others in the call. */
  get callers() {
    return [...this.#visit.people.values()].filter(({ sessionId, flags }) => flags & CallFlag.inCall && sessionId !== this.#visit.link.sessionId);
  }

  join() {
    if (this.devices) return;
    const devices = (this.devices = new Devices());
    const update = () => {
      this.#announce();
      this.#reconcile();
    };
    on(devices, "change", update);
    // Not awaited: a permission prompt may stay open for ever, and listening needs none.
    devices.start();
    update();
  }

  leave() {
    this.devices?.release();
    this.devices = undefined;
    this.#early.clear();
    this.#announce();
    this.#reconcile();
  }

  #announce = coalesced(async () => {
    const { devices } = this;
    const { link, signal } = this.#visit;
    const flags = devices ? CallFlag.inCall | (devices.isOn("audio") ? CallFlag.audio : 0) | (devices.isOn("video") ? CallFlag.video : 0) : 0;
    // Before the signaling session is in the room, nobody would hear of it.
    if (flags === this.#announced || signal.aborted || link.status === "connecting" || link.status === "reconnecting") return;
    try {
      if (flags) await this.#visit.request(this.#announced ? "PUT" : "POST", "call", "", { flags });
      else await this.#visit.request("DELETE", "call");
      this.#announced = flags;
    } catch (error) {
      if (!refusedWith(error, 400, 403, 404)) return void setTimeout(this.#announce, 2000);
      this.#announced = 0;
      if (!flags) return;
      this.leave();
      this.emit("failed", error);
    }
  });

  /** Makes the connections match the list of callers. */
  #reconcile() {
    const { link, people } = this.#visit;
    if (this.devices && (people.get(link.sessionId)?.flags ?? 0) & CallFlag.inCall) {
      const hooks = { reconcile: () => this.#reconcile(), changed: () => this.emit("change") };
      const connections = (this.#connections ??= link.hasMediaServer ? new Conference(link, hooks) : new Mesh(link, hooks));
      const callers = new Set(this.callers.map(({ sessionId }) => sessionId));
      for (const id of [...callers, link.sessionId]) this.#early.get(id)?.splice(0).forEach((signal) => connections.handle(id, signal));
      connections.reconcile(callers, this.devices.tracks);
    } else {
      this.#disconnect();
    }
    for (const id of this.#early.keys()) if (!people.has(id)) this.#early.delete(id);
    this.emit("change");
  }

  #disconnect() {
    this.#connections?.reconcile(new Set(), this.devices?.tracks ?? {});
    this.#connections = undefined;
  }

  /**
   * @param {string} from
   * @param {Signal} signal
   */
  #receive(from, signal) {
    if (!this.devices || !this.#visit.people.has(from) || (signal.roomType !== "video" && signal.roomType !== "screen")) return;
    this.#early.set(from, [...(this.#early.get(from) ?? []).slice(-100), signal]);
    this.#reconcile();
  }
}
