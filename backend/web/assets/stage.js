// Shows a call: a tile for each caller and screen, and the controls.

import { moderates } from "./api.js";
import { canShareScreen } from "./devices.js";
import { confirmFirst } from "./dialog.js";
import { avatar, button, fill, h, refill } from "./dom.js";
import { icon } from "./icons.js";
import { on } from "./tasks.js";

/** @typedef {{kind: string, name: string, label?: string, audio?: MediaStreamTrack, video?: MediaStreamTrack, muted?: boolean, note?: string, camera?: import("./peer.js").Peer}} Picture */

/** @type {Record<RTCPeerConnectionState, string>} */
const notes = {
  new: "Connecting…",
  connecting: "Connecting…",
  connected: "",
  disconnected: "Connection interrupted…",
  failed: "No route to this person. The server may need a TURN relay.",
  closed: "",
};

/**
 * @param {HTMLMediaElement} player
 * @param {MediaStreamTrack | undefined} track
 */
function play(player, track) {
  const playing = player.srcObject instanceof MediaStream ? player.srcObject.getTracks()[0] : undefined;
  if (playing !== track) player.srcObject = track ? new MediaStream([track]) : null;
}

class Tile {
  // Sound has its own player: a video element is silent until its first picture.
  #audio = h("audio", { autoplay: true });
  #video = Object.assign(h("video", { autoplay: true, playsinline: true }), { muted: true });
  #face = h("div", { class: "face" });
  #caption = h("figcaption");
  #enlarge = button("Full screen", () => (document.fullscreenElement ? document.exitFullscreen() : this.element.requestFullscreen()), { icon: "expand", kind: "icon" });
  /** @type {HTMLElement} */
  element = h("figure", {}, this.#face, this.#video, this.#audio, this.#caption, document.fullscreenEnabled && this.#enlarge);
  /** @type {Picture["camera"]} */
  #camera;
  #width = 0;
  #paused = h("span", { hidden: true }, "· video paused");
  #pausing = 0;
  #sizes = new ResizeObserver(([{ contentRect }]) => {
    this.#width = contentRect.width * devicePixelRatio;
    this.#camera?.fit(this.#width);
  });

  constructor() {
    this.#sizes.observe(this.element);
    this.#awaitFrame();
  }

  /** A media server pauses video on a slow link without a word, which would leave a frozen picture. */
  #awaitFrame() {
    this.#video.requestVideoFrameCallback?.(() => {
      this.#paused.hidden = true;
      clearTimeout(this.#pausing);
      this.#pausing = setTimeout(() => (this.#paused.hidden = !this.#camera || document.hidden), 3000);
      this.#awaitFrame();
    });
  }

  remove() {
    this.#sizes.disconnect();
    clearTimeout(this.#pausing);
    this.element.remove();
  }

  /** @param {Picture} picture */
  show({ kind, name, label = name, audio, video, muted, note, camera }) {
    this.#camera = camera;
    camera?.fit(this.#width);
    this.element.className = `tile ${kind}`;
    play(this.#audio, audio);
    play(this.#video, video);
    this.#video.hidden = this.#enlarge.hidden = !video || Boolean(note);
    fill(this.#face, avatar(name), note && h("p", {}, note));
    fill(this.#caption, muted && h("span", { role: "img", "aria-label": "Muted" }, icon("microphoneOff")), h("span", { class: "clip" }, label), !this.#video.hidden && this.#paused);
  }
}

/**
 * @param {import("./call.js").Call} call
 * @param {import("./visit.js").Visit} visit
 * @returns {Map<string, Picture>}
 */
function pictures(call, { user, guestName }) {
  const all = new Map();
  if (!call.devices) return all;
  const { video, screen } = call.devices.tracks;
  const own = user?.displayname ?? guestName;
  all.set("own", { kind: "own camera", name: own, label: "You", video, muted: !call.devices.isOn("audio") });
  if (screen) all.set("own screen", { kind: "own", name: own, label: "Your screen", video: screen });
  for (const { sessionId, userId, name } of call.callers) {
    const camera = call.peer("cameras", sessionId);
    const shown = camera?.live.video ? camera.received.video : undefined;
    const note = notes[camera?.state ?? "new"];
    all.set(sessionId, { kind: "remote camera", name, label: userId ? name : `${name} (guest)`, audio: camera?.received.audio, video: shown, muted: !note && !camera?.live.audio, note, camera });
    const shared = call.peer("screens", sessionId);
    if (shared) all.set(`${sessionId} screen`, { kind: "remote screen", name, label: `${name}’s screen`, video: shared.received.video, note: notes[shared.state] });
  }
  return all;
}

/**
 * @param {import("./call.js").Call} call
 * @param {import("./visit.js").Visit} visit
 * @param {import("./devices.js").Devices} devices
 */
function controls(call, visit, devices) {
  const [audio, video, screen] = [devices.isOn("audio"), devices.isOn("video"), devices.isOn("screen")];
  const endForAll = () =>
    confirmFirst({ title: "End the call for everyone?", text: "Everyone stays in the conversation.", verb: "End call" }, () =>
      visit.request("DELETE", "call", "", { all: true }),
    );
  return [
    button(audio ? "Mute" : "Unmute", () => devices.toggle("audio"), { icon: audio ? "microphone" : "microphoneOff", kind: audio ? "icon" : "icon lit", key: "audio" }),
    button(video ? "Turn camera off" : "Turn camera on", () => devices.toggle("video"), { icon: video ? "camera" : "cameraOff", kind: video ? "icon" : "icon lit", key: "video" }),
    canShareScreen && button(screen ? "Stop sharing" : "Share screen", () => devices.toggle("screen"), { icon: "screen", kind: screen ? "icon lit" : "icon", key: "screen" }),
    button("Leave call", () => call.leave(), { icon: "hangUp", kind: "danger" }),
    moderates(visit.room) && call.callers.length > 1 && button("End for all", endForAll),
  ];
}

/**
 * @param {import("./call.js").Call} call
 * @param {import("./visit.js").Visit} visit
 */
export function stage(call, visit) {
  /** @type {Map<string, Tile>} */
  const tiles = new Map();
  const grid = h("div", { class: "tiles" });
  const notice = h("p", { class: "notice", role: "status" });
  const bar = h("div", { class: "controls" });
  const element = h("section", { class: "stage", "aria-label": "Call", hidden: true }, notice, grid, bar);

  on(call, "change", () => {
    const wanted = pictures(call, visit);
    for (const [key, tile] of tiles) {
      if (wanted.has(key)) continue;
      tile.remove();
      tiles.delete(key);
    }
    for (const [key, picture] of wanted) {
      const tile = tiles.get(key) ?? new Tile();
      // Tiles stay where they are: moving a player pauses it.
      if (!tiles.has(key)) grid.append(tile.element);
      tiles.set(key, tile);
      tile.show(picture);
    }
    const screens = [...wanted.values()].filter(({ kind }) => kind === "remote screen").length;
    grid.style.setProperty("--columns", String(Math.ceil(Math.sqrt(tiles.size))));
    grid.style.setProperty("--strip", String(Math.max(4, tiles.size - screens)));
    grid.dataset.layout = screens > 0 ? "screen" : tiles.size === 2 && call.callers.length === 1 ? "pair" : "grid";
    element.hidden = !call.devices;
    if (!call.devices) return;
    const text = call.problem || (call.callers.length === 0 ? "Nobody else is in the call yet." : "");
    if (notice.textContent !== text) notice.textContent = text;
    refill(bar, ...controls(call, visit, call.devices));
  });
  return element;
}
