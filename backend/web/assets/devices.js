// The microphone, the camera and the screen.

import { Emitter } from "./tasks.js";

/** @typedef {"audio" | "video" | "screen"} Source */

const constraints = {
  audio: { echoCancellation: true, noiseSuppression: true },
  // Modest, because each other caller gets a stream of their own.
  video: { width: { ideal: 640 }, height: { ideal: 360 }, facingMode: "user" },
};

export const canShareScreen = Boolean(navigator.mediaDevices?.getDisplayMedia);

/**
 * @param {unknown} error
 * @param {string} device
 */
function explain(error, device) {
  if (!isSecureContext) {
    return "Browsers allow the camera and microphone only on HTTPS or localhost, and this page came by plain HTTP. You can still see and hear the others. To be seen and heard, ask whoever runs this server for an https:// address.";
  }
  switch (error instanceof Error && error.name) {
    case "NotAllowedError":
      return `The browser has not allowed your ${device}. Allow it in the site settings beside the address bar, then turn it on below.`;
    case "NotFoundError":
      return `No ${device.replace(" and ", " or ")} was found. You can still see and hear the others.`;
    default:
      return `Your ${device} could not be started. Another program may be using it.`;
  }
}

/** Dispatches "change". */
export class Devices extends Emitter {
  /** @type {Partial<Record<Source, MediaStreamTrack>>} */
  tracks = {};
  /** Says why a device is missing. */
  problem = "";

  #released = false;
  #asking = false;
  #refused = false;

  /** @param {Source} source */
  isOn(source) {
    return this.tracks[source]?.enabled ?? false;
  }

  /** Takes the microphone and the camera, or whichever of them can be had. */
  async start() {
    if (await this.#take("camera and microphone", () => navigator.mediaDevices.getUserMedia(constraints))) return;
    const both = this.problem;
    const heard = await this.#takeOne("audio");
    const unheard = this.problem;
    // After two refusals, a third prompt would be nagging.
    const seen = (heard || !this.#refused) && (await this.#takeOne("video"));
    if (!heard) this.problem = seen ? unheard : both;
    this.emit("change");
  }

  /** @param {Source} source */
  async toggle(source) {
    const track = this.tracks[source];
    if (!track) return void (await this.#takeOne(source));
    if (source === "audio") {
      track.enabled = !track.enabled;
    } else {
      track.stop(); // puts out the camera's light
      delete this.tracks[source];
    }
    this.emit("change");
  }

  release() {
    this.#released = true;
    Object.values(this.tracks).forEach((track) => track.stop());
    this.tracks = {};
  }

  /** @param {Source} source */
  #takeOne(source) {
    if (source === "screen") return this.#take("screen", () => navigator.mediaDevices.getDisplayMedia({ video: true }));
    return this.#take(source === "audio" ? "microphone" : "camera", () => navigator.mediaDevices.getUserMedia({ [source]: constraints[source] }));
  }

  /**
   * @param {string} device
   * @param {() => Promise<MediaStream>} request
   */
  async #take(device, request) {
    if (this.#asking || this.#released) return false;
    this.#asking = true;
    try {
      for (const track of (await request()).getTracks()) {
        const source = /** @type {Source} */ (device === "screen" ? device : track.kind);
        this.tracks[source] = track;
        track.addEventListener("ended", () => {
          delete this.tracks[source];
          this.emit("change");
        });
      }
      if (this.#released) this.release();
      this.problem = "";
      return true;
    } catch (error) {
      this.#refused = error instanceof Error && error.name === "NotAllowedError";
      const cancelled = device === "screen" && this.#refused;
      if (!cancelled) this.problem = explain(error, device);
      return false;
    } finally {
      this.#asking = false;
      this.emit("change");
    }
  }
}
