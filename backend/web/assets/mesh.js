// A call without a media server: one connection to each other caller, and one more for each shared screen.

import { newSid, Peer } from "./peer.js";
import { on } from "./tasks.js";

/** @typedef {import("./peer.js").Signal} Signal */

export class Mesh {
  /** @type {Map<string, Peer>} By session, as are the next two. */
  cameras = new Map();
  /** @type {Map<string, Peer>} */
  screens = new Map();

  /** @type {Map<string, Peer>} Those who watch our screen. */
  #viewers = new Map();
  #link;
  #call;

  /**
   * @param {import("./link.js").Link} link
   * @param {import("./call.js").Hooks} call
   */
  constructor(link, call) {
    this.#link = link;
    this.#call = call;
  }

  /**
   * @param {Set<string>} callers
   * @param {import("./devices.js").Devices["tracks"]} tracks
   */
  reconcile(callers, { audio, video, screen }) {
    for (const peers of [this.cameras, this.screens, this.#viewers]) {
      for (const [id, peer] of peers) {
        const unshared = peers === this.#viewers && !screen;
        if (callers.has(id) && !unshared) continue;
        if (unshared) this.#link.send(id, { ...peer.address, type: "unshareScreen" });
        peer.close();
        peers.delete(id);
      }
    }
    for (const id of callers) {
      if (!this.cameras.has(id) && this.#link.sessionId > id) this.#offer(this.cameras, id, "video");
      if (!this.#viewers.has(id) && screen) this.#offer(this.#viewers, id, "screen");
      this.cameras.get(id)?.send({ audio, video });
      this.#viewers.get(id)?.send({ video: screen });
    }
  }

  /**
   * @param {string} from
   * @param {Signal} signal
   */
  handle(from, signal) {
    const { type, sid, roomType } = signal;
    if (type === "unshareScreen") {
      this.screens.get(from)?.close();
      this.screens.delete(from);
    } else if (type === "offer") {
      this.#add(roomType === "screen" ? this.screens : this.cameras, { to: from, sid, roomType }).receive(signal);
    } else {
      [this.cameras, this.screens, this.#viewers].map((peers) => peers.get(from)).find((peer) => peer?.address.sid === sid)?.receive(signal);
    }
  }

  /**
   * @param {Map<string, Peer>} peers
   * @param {string} to
   * @param {Signal["roomType"]} roomType
   */
  #offer(peers, to, roomType) {
    const peer = this.#add(peers, { to, roomType, sid: newSid() });
    const retry = () => {
      if (peers.get(to) !== peer || peer.state === "connected") return;
      peer.close();
      peers.delete(to);
      this.#call.reconcile();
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
    const peer = new Peer(this.#link, address);
    peers.get(address.to)?.close();
    peers.set(address.to, peer);
    on(peer, "change", this.#call.changed);
    return peer;
  }
}
