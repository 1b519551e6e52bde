// A call through a media server: this page sends its camera and its screen once, and has a connection for each stream that it watches.

import { newSid, Peer } from "./peer.js";
import { on } from "./tasks.js";

/** @typedef {import("./peer.js").Signal} Signal */
/** @typedef {Signal["roomType"]} Kind */

const kinds = /** @type {const} */ (["video", "screen"]);
/** The server waits this long for a publisher, so asking sooner gains nothing. */
const askAgainAfter = 10_000;

export class Conference {
  /** @type {Map<string, Peer>} By session, as is the next. */
  cameras = new Map();
  /** @type {Map<string, Peer>} */
  screens = new Map();
  /** Set from a failed attempt to connect until one succeeds. */
  unreachable = false;

  /** @type {Map<string, Peer>} By kind. */
  #published = new Map();
  /** @type {Map<string, {live: Peer["live"], told: Peer["live"], offered?: Peer, shares: boolean, asked: Partial<Record<Kind, number>>}>} */
  #others = new Map();
  /** @type {Set<string>} The sessions whose streams did not connect at the last try. */
  #retried = new Set();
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
    const link = this.#link;
    for (const id of this.#others.keys()) {
      if (callers.has(id)) continue;
      this.#others.delete(id);
      this.#retried.delete(id);
      for (const kind of kinds) this.#discard(this.#watched(kind), id);
    }
    if (this.#published.has("screen") && !screen) {
      for (const id of [...callers, link.sessionId]) link.send(id, { type: "unshareScreen", roomType: "screen" });
    }
    this.#publish("video", callers.size > 0 && { audio, video });
    const shared = this.#publish("screen", callers.size > 0 && screen && { video: screen });
    for (const id of callers) {
      const other = this.#other(id);
      for (const kind of kinds) if (kind === "video" || other.shares) this.#ask(id, kind);
      if (shared?.state === "connected" && other.offered !== shared) {
        other.offered = shared;
        link.send(id, { type: "sendoffer", roomType: "screen" });
      }
      for (const [name, track] of /** @type {const} */ ([["audio", audio], ["video", video]])) {
        const live = track?.enabled ?? false;
        if (live !== other.told[name]) link.send(id, { type: live ? "unmute" : "mute", roomType: "video", payload: { name } });
        other.told[name] = live;
      }
    }
  }

  /**
   * @param {string} from
   * @param {Signal} signal
   */
  handle(from, signal) {
    const { type, sid, roomType, payload } = signal;
    const own = from === this.#link.sessionId;
    const known = own ? this.#published.get(roomType) : this.#watched(roomType).get(from);
    if (["offer", "answer", "candidate"].includes(type) && known?.address.sid === sid) return known.receive(signal);
    if (own) return;
    const other = this.#other(from);
    if (type === "mute" || type === "unmute") {
      other.live[payload?.name === "audio" ? "audio" : "video"] = type === "unmute";
    } else if (type === "unshareScreen") {
      other.shares = false;
      this.#discard(this.screens, from);
    } else if (type === "offer") {
      other.shares ||= roomType === "screen";
      delete other.asked[roomType];
      const peer = this.#add(this.#watched(roomType), from, { to: from, sid, roomType });
      peer.live = other.live;
      peer.receive(signal);
    }
  }

  /** @param {Kind} kind */
  #watched(kind) {
    return kind === "screen" ? this.screens : this.cameras;
  }

  /** @param {string} id */
  #other(id) {
    const other = this.#others.get(id) ?? { live: { audio: false, video: false }, told: { audio: false, video: false }, shares: false, asked: {} };
    this.#others.set(id, other);
    return other;
  }

  /**
   * @param {Kind} roomType
   * @param {import("./peer.js").Tracks | false | undefined} tracks
   */
  #publish(roomType, tracks) {
    if (!tracks) return void this.#discard(this.#published, roomType);
    if (!this.#published.has(roomType)) this.#add(this.#published, roomType, { to: this.#link.sessionId, roomType, sid: newSid() }).offer();
    const peer = this.#published.get(roomType);
    peer?.send(tracks);
    return peer;
  }

  /**
   * @param {string} id
   * @param {Kind} roomType
   */
  #ask(id, roomType) {
    const { asked } = this.#other(id);
    if (this.#watched(roomType).has(id) || asked[roomType]) return;
    const timer = setTimeout(() => {
      if (asked[roomType] === timer) delete asked[roomType];
      this.#call.reconcile();
    }, askAgainAfter);
    asked[roomType] = timer;
    this.#link.send(id, { type: "requestoffer", roomType });
  }

  /**
   * @param {Map<string, Peer>} peers
   * @param {string} key
   */
  #discard(peers, key) {
    peers.get(key)?.close();
    peers.delete(key);
  }

  /**
   * No message says that the server has closed a connection, so one that is not connected for long is replaced.
   * @param {Map<string, Peer>} peers
   * @param {string} key
   * @param {Peer["address"]} address
   */
  #add(peers, key, address) {
    const peer = new Peer(this.#link, address, { viaServer: true });
    this.#discard(peers, key);
    peers.set(key, peer);
    let timer = 0;
    // If its publisher is replaced meanwhile, a connection never comes up. The second try allows for a slow link.
    const hasty = peers !== this.#published && !this.#retried.has(key);
    let tried = false; // It has tried the server's addresses, and has not got through.
    const replace = () => {
      if (peers.get(key) !== peer) return;
      if (peers === this.#published && tried) this.unreachable = true;
      if (hasty && tried) this.#retried.add(key);
      this.#discard(peers, key);
      this.#call.reconcile();
    };
    const watch = () => {
      clearTimeout(timer);
      if (peer.state === "connecting" || peer.state === "connected") tried = peer.state === "connecting";
      if (peer.state === "connected") {
        this.unreachable = false;
        this.#retried.delete(key);
      }
      const patience = { new: 5000, connecting: hasty ? 6000 : 20_000, connected: 0, disconnected: 3000, failed: 500, closed: 500 }[peer.state];
      if (patience) timer = setTimeout(replace, patience);
    };
    on(peer, "change", () => {
      watch();
      this.#call.reconcile();
    });
    watch();
    return peer;
  }
}
