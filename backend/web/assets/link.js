// The page's link to the signaling server. SignalingClient resumes a session
// across broken connections; this starts a new one when that is lost for good.

import { SignalingClient, SignalingError } from "../spreed/client.js";
import { ApiError, refusedWith, talk } from "./api.js";
import { Emitter, on } from "./tasks.js";

/** @typedef {{stunservers: RTCIceServer[], turnservers: RTCIceServer[]}} IceSettings */
/** @typedef {"connecting" | "websocket" | "polling" | "reconnecting"} Status */

/** @type {"auto" | "polling"} */
let transport = "auto";

/**
 * @param {unknown} error
 * @param {{server: string}} settings
 */
function explain(error, { server }) {
  if (error instanceof SignalingError) return `Live updates and calls are off, because the signaling server refuses this page: ${error.message}`;
  const hint = new URL(server, location.href).origin === location.origin ? "" : " If that is this server’s public address, open the page there.";
  return `Live updates and calls are off, because ${server} cannot be reached.${hint}`;
}

/**
 * Events: "status"; "frame"; "ready" for each new session; "lost" at its end;
 * "trouble" with a sentence, when the backend answers but signaling does not;
 * "refused" with an ApiError, after which it gives up.
 */
export class Link extends Emitter {
  /** @type {Status} */
  status = "connecting";
  /** @type {RTCIceServer[]} */
  iceServers = [];

  /** @type {SignalingClient | undefined} */
  #client;
  #closed = false;
  /** @type {number | undefined} */
  #renewal;

  get sessionId() {
    return this.#client?.sessionId ?? "";
  }

  get hasMediaServer() {
    return this.#client?.features.includes("mcu") ?? false;
  }

  /**
   * Keeps a session until close().
   * @param {string} userId Empty for a guest.
   * @param {{token: string, enter: () => Promise<string>}} [room] enter gives the backend's id for a visit.
   */
  async open(userId, room) {
    for (let pause = 500; !this.#closed; pause = Math.min(2 * pause, 10_000)) {
      try {
        const client = await this.#connect(userId, room);
        pause = 500;
        this.emit("ready");
        while (client.state === "connected" || client.state === "reconnecting") {
          this.#setStatus(client.state === "connected" ? (client.transport ?? "websocket") : "reconnecting");
          await new Promise((resolve) => client.addEventListener("state", resolve, { once: true }));
        }
      } catch (error) {
        if (refusedWith(error, 401, 403, 404)) {
          if (!this.#closed) this.emit("refused", error);
          return this.close();
        }
        console.debug(error);
      }
      this.#client?.close();
      this.#client = undefined;
      if (this.#closed) return;
      this.emit("lost");
      this.#setStatus("reconnecting");
      await new Promise((resolve) => setTimeout(resolve, pause * (1 - Math.random() / 2)));
    }
  }

  /**
   * @param {string} sessionid
   * @param {object} data
   */
  send(sessionid, data) {
    const client = this.#client;
    if (!this.#closed && (client?.state === "connected" || client?.state === "reconnecting")) client.sendMessage({ type: "session", sessionid }, data);
  }

  close() {
    this.#closed = true;
    clearInterval(this.#renewal);
    this.#client?.close();
  }

  /**
   * @param {string} userId
   * @param {{token: string, enter: () => Promise<string>}} [room]
   */
  async #connect(userId, room) {
    // First, because only a guest who has entered gets a name in the token, and the TURN relay.
    const visitId = await room?.enter();
    const fetchSettings = () => talk("GET", "/v3/signaling/settings", room && { token: room.token }, { session: visitId });
    const settings = await fetchSettings();
    if ((settings.userId ?? "") !== userId) throw new ApiError(401, "You are no longer signed in as before.");
    if (this.#closed) throw new Error("the link was closed while it connected");
    this.#keepIceServers(settings, fetchSettings);

    const client = (this.#client = new SignalingClient(settings.server, { transport }));
    on(client, "frame", (frame) => this.#client === client && !this.#closed && this.emit("frame", frame));
    const version = settings.helloAuthParams["2.0"] ? "2.0" : "1.0";
    const started = Date.now();
    try {
      await client.connect({ version, auth: { url: settings.backend, params: settings.helloAuthParams[version] } });
    } catch (error) {
      if (!this.#closed) this.emit("trouble", explain(error, settings));
      throw error;
    }
    // Where WebSockets hang instead of failing, do not wait for one in every conversation.
    if (client.transport === "polling" && Date.now() - started > 5000) transport = "polling";
    if (room) await client.join(room.token, visitId);
    return client;
  }

  /**
   * TURN credentials last a day, and a tab may stay open for longer. The age is looked at often, since timers stand still in sleep.
   * @param {IceSettings} settings
   * @param {() => Promise<IceSettings>} fetchSettings
   */
  #keepIceServers(settings, fetchSettings) {
    this.iceServers = [...settings.stunservers, ...settings.turnservers];
    clearInterval(this.#renewal);
    if (this.#closed || settings.turnservers.length === 0) return;
    const fetched = Date.now();
    this.#renewal = setInterval(() => {
      if (Date.now() - fetched > 3_600_000) fetchSettings().then((fresh) => this.#keepIceServers(fresh, fetchSettings), console.debug);
    }, 10_000);
  }

  /** @param {Status} status */
  #setStatus(status) {
    this.status = status;
    if (!this.#closed) this.emit("status", status);
  }
}
