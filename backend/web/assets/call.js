// A call as a mesh: one connection to each other caller, and one more for each shared screen.

import { CallFlag, refusedWith } from "./api.js";
import { Devices } from "./devices.js";
import { Peer } from "./peer.js";
import { coalesced, Emitter, on } from "./tasks.js";

/** @typedef {import("./peer.js").Signal} Signal */

/** Events: "change"; "failed" with an error. */
export class Call extends Emitter {
  /** @type {Devices | undefined} Set while this tab is in the call. */
  devices;
  /** @type {Map<string, Peer>} By session, as are the next three. */
  cameras = new Map();
  /** @type {Map<string, Peer>} */
  screens = new Map();

  /** @type {Map<string, Peer>} Those who watch our screen. */
  #viewers = new Map();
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
    on(visit.link, "lost", () => (this.#announced = 0));
    on(visit.link, "status", () => this.#announce());
    visit.signal.addEventListener("abort", () => this.leave());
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
    const listed = this.devices && (people.get(link.sessionId)?.flags ?? 0) & CallFlag.inCall;
    const callers = new Set(listed ? this.callers.map(({ sessionId }) => sessionId) : []);
    const { audio, video, screen } = this.devices?.tracks ?? {};

    for (const peers of [this.cameras, this.screens, this.#viewers]) {
      for (const [id, peer] of peers) {
        const unshared = peers === this.#viewers && !screen;
        if (callers.has(id) && !unshared) continue;
        if (unshared) link.send(id, { ...peer.address, type: "unshareScreen" });
        peer.close();
        peers.delete(id);
      }
    }
    for (const id of callers) {
      if (!this.cameras.has(id) && link.sessionId > id) this.#offer(this.cameras, id, "video");
      if (!this.#viewers.has(id) && screen) this.#offer(this.#viewers, id, "screen");
      this.#early.get(id)?.splice(0).forEach((signal) => this.#handle(id, signal));
      this.cameras.get(id)?.send({ audio, video });
      this.#viewers.get(id)?.send({ video: screen });
    }
    for (const id of this.#early.keys()) if (!people.has(id)) this.#early.delete(id);
    this.emit("change");
  }

  /**
   * @param {Map<string, Peer>} peers
   * @param {string} to
   * @param {Signal["roomType"]} roomType
   */
  #offer(peers, to, roomType) {
    const peer = this.#add(peers, { to, roomType, sid: crypto.getRandomValues(new Uint32Array(2)).join("") });
    const retry = () => {
      if (peers.get(to) !== peer || peer.state === "connected") return;
      peer.close();
      peers.delete(to);
      this.#reconcile();
    };
    on(peer, "change", () => peer.state === "failed" && setTimeout(retry, 5000));
    setTimeout(() => peer.state === "new" && retry(), 20_000); // never answered
    peer.offer();
  }

  /**
   * @param {Map<string, Peer>} peers
   * @param {Peer["address"]} address
   */
  #add(peers, address) {
    const peer = new Peer(this.#visit.link, address);
    peers.get(address.to)?.close();
    peers.set(address.to, peer);
    on(peer, "change", () => this.emit("change"));
    return peer;
  }

  /**
   * @param {string} from
   * @param {Signal} signal
   */
  #receive(from, signal) {
    if (!this.devices || !this.#visit.people.has(from)) return;
    this.#early.set(from, [...(this.#early.get(from) ?? []).slice(-100), signal]);
    this.#reconcile();
  }

  /**
   * @param {string} from
   * @param {Signal} signal
   */
  #handle(from, signal) {
    const { type, sid, roomType } = signal;
    if (roomType !== "video" && roomType !== "screen") return;
    if (type === "unshareScreen") {
      this.screens.get(from)?.close();
      this.screens.delete(from);
    } else if (type === "offer") {
      this.#add(roomType === "screen" ? this.screens : this.cameras, { to: from, sid, roomType }).receive(signal);
    } else {
      [this.cameras, this.screens, this.#viewers].map((peers) => peers.get(from)).find((peer) => peer?.address.sid === sid)?.receive(signal);
    }
  }
}
