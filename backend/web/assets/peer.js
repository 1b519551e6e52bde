// One WebRTC connection to another caller, or to the media server.

import { Emitter } from "./tasks.js";

/** @typedef {{type: string, to: string, sid: string, roomType: "video" | "screen", payload?: any}} Signal */
/** @typedef {{audio?: MediaStreamTrack, video?: MediaStreamTrack}} Tracks */

const kinds = /** @type {const} */ (["audio", "video"]);

/** A media server gets the camera in two sizes. The larger is first, because Chrome drops the last when the picture is small. */
const layers = [{ rid: "h", scaleResolutionDownBy: 1 }, { rid: "l", scaleResolutionDownBy: 2 }];
/** The smaller layer is 320 pixels wide, and looks sharp enough up to this width. */
const smallTile = 400;

export const newSid = () => crypto.getRandomValues(new Uint32Array(2)).join("");

/**
 * It is negotiated once, and only one side offers. Devices come and go by
 * replacing tracks, so offers never cross. Dispatches "change".
 */
export class Peer extends Emitter {
  /** @type {Tracks} */
  received = {};
  /** What the other side says it sends. Call flags say so too, but a list of them can be stale. */
  live = { audio: false, video: false };

  #link;
  #connection;
  /** @type {Tracks} */
  #sent = {};
  #told = { audio: false, video: false };
  #steps = Promise.resolve();
  #viaServer;
  #hungUp = false;
  #substream = 2;

  /**
   * @param {import("./link.js").Link} link
   * @param {Pick<Signal, "to" | "sid" | "roomType">} address
   * @param {{viaServer?: boolean}} [options] Through a media server, media flows only from the side that publishes.
   */
  constructor(link, address, { viaServer = false } = {}) {
    super();
    this.#viaServer = viaServer;
    this.address = address;
    this.#link = link;
    this.#connection = new RTCPeerConnection({ iceServers: link.iceServers, bundlePolicy: "max-bundle" });
    this.#connection.onconnectionstatechange = () => this.emit("change");
    this.#connection.onicecandidate = ({ candidate }) => candidate?.candidate && this.#signal("candidate", { candidate: candidate.toJSON() });
    this.#connection.ontrack = ({ track }) => {
      this.received = { ...this.received, [track.kind]: track };
      this.emit("change");
    };
  }

  get state() {
    return this.#hungUp ? "closed" : this.#connection.connectionState;
  }

  offer() {
    const isScreen = this.address.roomType === "screen";
    for (const kind of isScreen ? ["video"] : kinds) {
      const simulcast = kind === "video" && this.#viaServer && !isScreen;
      this.#connection.addTransceiver(kind, { direction: isScreen || this.#viaServer ? "sendonly" : "sendrecv", ...(simulcast && { sendEncodings: layers }) });
    }
    if (this.#viaServer && !isScreen) this.#connection.createDataChannel("status"); // Talk's web client renegotiates for ever without one
    this.#then(() => this.#describe());
  }

  /** @param {Signal} signal */
  receive({ type, payload }) {
    this.#then(async () => {
      if (type === "candidate") return this.#connection.addIceCandidate(payload.candidate);
      if (type === "mute" || type === "unmute") {
        this.live[payload.name === "audio" ? "audio" : "video"] = type === "unmute";
        return this.emit("change");
      }
      if (type !== "offer" && type !== "answer") return;
      await this.#connection.setRemoteDescription({ type, sdp: payload.sdp });
      if (type === "answer") return;
      if (this.address.roomType === "video" && !this.#viaServer) this.#connection.getTransceivers().forEach((transceiver) => (transceiver.direction = "sendrecv"));
      await this.#describe();
    });
  }

  /** @param {Tracks} tracks */
  send(tracks) {
    this.#sent = tracks;
    this.#then(async () => {
      await this.#attach();
      for (const name of this.#viaServer ? [] : kinds) {
        const live = this.#sent[name]?.enabled ?? false;
        if (live !== this.#told[name]) this.#signal(live ? "unmute" : "mute", { name });
        this.#told[name] = live;
      }
    });
  }

  /**
   * Asks a media server for the layer that suits a tile.
   * @param {number} width In the screen's own pixels; 0 for a tile that is not shown.
   */
  fit(width) {
    const substream = width > smallTile ? 2 : 0;
    if (!this.#viaServer || width === 0 || substream === this.#substream) return;
    this.#substream = substream;
    this.#signal("selectStream", { substream, temporal: 2 });
  }

  close() {
    this.#connection.close();
  }

  async #attach() {
    for (const { sender, receiver } of this.#connection.getTransceivers()) {
      const track = this.#sent[/** @type {keyof Tracks} */ (receiver.track.kind)] ?? null;
      if (sender.track !== track) await sender.replaceTrack(track);
    }
  }

  async #describe() {
    await this.#attach();
    await this.#connection.setLocalDescription();
    const description = this.#connection.localDescription;
    if (description) this.#signal(description.type, description.toJSON());
    // The server's goodbye shows here at once, and in the connection's state only after many seconds.
    const transport = this.#connection.getReceivers()[0]?.transport;
    if (!transport || !this.#viaServer) return;
    transport.onstatechange = () => {
      this.#hungUp = transport.state === "closed";
      this.emit("change");
    };
  }

  /** @param {() => Promise<void>} step */
  #then(step) {
    this.#steps = this.#steps.then(step).catch((error) => {
      if (this.state !== "closed") console.warn("A step of the call's setup failed:", error);
    });
  }

  /**
   * @param {string} type
   * @param {object} payload
   */
  #signal(type, payload) {
    if (this.state !== "closed") this.#link.send(this.address.to, { ...this.address, type, payload });
  }
}
