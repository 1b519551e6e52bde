// A signaling client whose session survives a broken connection: it reconnects,
// resumes, and neither loses nor repeats a frame. Where WebSockets are blocked
// it falls back to long polling. docs/clients.md shows how to use it.

/** @typedef {{type: string, id?: string, [payload: string]: any}} Frame */
/** @typedef {{type: "session", sessionid: string} | {type: "user", userid: string} | {type: "room" | "call"}} Recipient */
/** @typedef {{version?: "1.0" | "2.0", features?: string[], auth: {type?: string, url?: string, params: object}}} Hello */
/** @typedef {"websocket" | "polling"} Transport */
/** @typedef {"new" | "connected" | "reconnecting" | "lost" | "closed"} State */

/**
 * Times are in milliseconds.
 * @typedef {object} Options
 * @property {Transport | "auto"} transport "auto" tries a WebSocket, then long polling.
 * @property {number} timeout Bounds an attempt by one transport. A link that is silent for twice as long counts as broken.
 * @property {number} minBackoff The first pause before an attempt to resume. It doubles, less up to half at random.
 * @property {number} maxBackoff For the first 30 s the pause stays within 1 s.
 * @property {number} giveUpAfter How long to try resuming.
 * @property {number} framesPerSecond Paces sending, in bursts of four times as many, so that a backlog is not refused as a flood.
 * @property {number} queueLimit Bounds the characters that the server has yet to confirm.
 */

/**
 * What a link tells its owner. It calls none of these after its close().
 * @typedef {object} LinkEvents
 * @property {(frame: Frame) => void} frame
 * @property {(count: number) => void} confirmed The first count frames sent have arrived.
 * @property {(text: string) => void} tooLarge The server would not take this frame.
 * @property {(cause: Error) => void} broken
 */

/** @type {Options} */
const defaults = { transport: "auto", timeout: 10_000, minBackoff: 100, maxBackoff: 8000, giveUpAfter: 120_000, framesPerSecond: 900, queueLimit: 16 << 20 };

// While the session probably still exists, a long pause could sleep through its last chance.
const usualResumeWindow = 30_000;
const pauseWithinWindow = 1000;

/** A refusal by the server, or the end of the session. */
export class SignalingError extends Error {
  /** @param {{code: string, message?: string, details?: unknown}} error */
  constructor({ code, message, details }) {
    super(message ?? code);
    this.name = "SignalingError";
    this.code = code;
    this.details = details;
  }
}

class WebSocketLink {
  #socket;
  /** @type {string[]} */
  #unsent = [];

  /**
   * @param {URL} endpoint
   * @param {LinkEvents} events
   */
  constructor(endpoint, events) {
    const socket = new WebSocket(endpoint.href.replace(/^http/, "ws"));
    this.#socket = socket;
    socket.onopen = () => this.#unsent.splice(0).forEach((text) => socket.send(text));
    socket.onclose = ({ code }) => events.broken(new Error(`the WebSocket closed with code ${code}`));
    socket.onmessage = ({ data }) => {
      let frame;
      try {
        frame = JSON.parse(data);
      } catch (cause) {
        events.broken(new Error("the server sent no JSON", { cause }));
        return;
      }
      events.frame(frame);
    };
  }

  /** @param {string} text */
  send(text) {
    if (this.#socket.readyState === WebSocket.CONNECTING) {
      this.#unsent.push(text);
    } else if (this.#socket.readyState === WebSocket.OPEN) {
      this.#socket.send(text);
    }
  }

  close() {
    this.#socket.onopen = this.#socket.onclose = this.#socket.onmessage = null;
    this.#socket.close();
  }
}

/** A failed request ends the link: the resume that follows is as exact as a retry. */
class PollingLink {
  // Keeps the number of a frame that the server would not take, and has no effect.
  static #standIn = '{"type":"withdrawn"}';
  static #batchLength = 64 << 10;

  #base;
  #events;
  #timeout;
  #closed = false;
  /** @type {Set<AbortController>} */
  #requests = new Set();
  #token = "";
  /** @type {string[]} */
  #unsent = [];
  #sent = 0;
  #sending = false;

  /**
   * @param {URL} endpoint
   * @param {LinkEvents} events
   * @param {number} timeout
   */
  constructor(endpoint, events, timeout) {
    this.#base = `${endpoint.origin}${endpoint.pathname}/comet`;
    this.#events = events;
    this.#timeout = timeout;
    this.#poll().catch((cause) => this.#fail(cause));
  }

  /** @param {string} text */
  send(text) {
    this.#unsent.push(text);
    this.#startSending();
  }

  close() {
    this.#closed = true;
    this.#requests.forEach((request) => request.abort());
  }

  /** @param {Error} cause */
  #fail(cause) {
    if (!this.#closed) this.#events.broken(cause);
  }

  /**
   * @param {string} method
   * @param {string} path
   * @param {string} [body]
   * @returns {Promise<{status: number, text: string}>}
   */
  async #request(method, path, body) {
    const request = new AbortController();
    const timer = setTimeout(() => request.abort(), 2 * this.#timeout);
    this.#requests.add(request);
    try {
      /** @type {Record<string, string>} */
      const headers = this.#token ? { Authorization: `Bearer ${this.#token}` } : {};
      const response = await fetch(this.#base + path, { method, body, headers, cache: "no-store", signal: request.signal });
      const text = await response.text();
      request.signal.throwIfAborted();
      return { status: response.status, text };
    } finally {
      clearTimeout(timer);
      this.#requests.delete(request);
    }
  }

  async #poll() {
    const opened = await this.#request("POST", "");
    if (opened.status !== 201) throw new Error(`opening a long-polling connection gave status ${opened.status}`);
    this.#token = JSON.parse(opened.text).token;
    this.#startSending();
    for (let ack = 0; !this.#closed; ) {
      const { status, text } = await this.#request("GET", `/poll?ack=${ack}&wait=${this.#timeout / 1000}`);
      if (status !== 200) throw new Error(`a poll gave status ${status}`);
      const { seq, frames, closed } = JSON.parse(text);
      if (seq !== ack + frames.length) throw new Error("a poll did not continue from the last one");
      ack = seq;
      for (const frame of frames) {
        if (!this.#closed) this.#events.frame(frame);
      }
      if (closed) throw new Error("the server closed the connection");
    }
  }

  #startSending() {
    if (this.#sending || !this.#token) return;
    this.#sending = true;
    this.#sendAll().catch((cause) => this.#fail(cause));
  }

  async #sendAll() {
    for (let singly = false; this.#unsent.length > 0 && !this.#closed; ) {
      const batch = singly ? this.#unsent.slice(0, 1) : this.#nextBatch();
      const { status } = await this.#request("POST", `/send?seq=${this.#sent + 1}`, `[${batch.join(",")}]`);
      if (status === 204) {
        this.#unsent.splice(0, batch.length);
        this.#sent += batch.length;
        this.#events.confirmed(this.#sent);
      } else if (status === 404) {
        return; // the poll still fetches the last frames, which say why
      } else if (status !== 413 || this.#sent === 0 || batch[0] === PollingLink.#standIn) {
        throw new Error(`a send gave status ${status}`);
      } else if (batch.length > 1) {
        singly = true;
      } else {
        this.#unsent[0] = PollingLink.#standIn;
        this.#events.tooLarge(batch[0]);
      }
    }
    this.#sending = false;
  }

  #nextBatch() {
    let length = 0;
    const overflow = this.#unsent.findIndex((text) => (length += text.length) > PollingLink.#batchLength);
    return this.#unsent.slice(0, overflow < 0 ? undefined : Math.max(overflow, 1));
  }
}

/** Keeps the session's frames, numbered from 1, until the server has them. */
class Outbox {
  /** @type {string[]} */
  frames = [];
  length = 0;
  confirmed = 0;
  #offset = 0; // our number of a frame less the server's

  get last() {
    return this.confirmed + this.frames.length;
  }

  /** @param {string} text */
  add(text) {
    this.frames.push(text);
    this.length += text.length;
  }

  /**
   * After a crash the server counts from 0 again, and gets all that is unconfirmed.
   * @param {number} accepted
   */
  resumeAfter(accepted) {
    this.confirm(accepted + this.#offset);
    this.#offset = this.confirmed - accepted;
  }

  /** @param {number} number */
  confirm(number) {
    for (const text of this.frames.splice(0, Math.max(0, number - this.confirmed))) {
      this.length -= text.length;
      this.confirmed++;
    }
  }
}

/**
 * One session. It dispatches CustomEvents:
 * - "frame" for each frame but the replies to request(), with the Frame as its detail;
 * - "state" when state changes. "lost" is final, and lossCause says why.
 */
export class SignalingClient extends EventTarget {
  /** @type {State} */
  state = "new";
  /** @type {Transport | undefined} */
  transport;
  /** @type {SignalingError | undefined} */
  lossCause;
  sessionId = "";
  userId = "";
  /** @type {string[]} */
  features = [];

  #endpoint;
  #options;
  #resumeId = "";
  #received = 0;
  #outbox = new Outbox();
  #written = 0;
  #paced = -Infinity; // when the frames so far would have been sent at an even pace
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #writeLater;
  /** @type {WebSocketLink | PollingLink | undefined} */
  #link;
  #pollingFirst = false;
  #pause;
  #lastId = 0;
  /** @type {Map<string, {resolve: (reply: Frame) => void, reject: (cause: Error) => void}>} */
  #requests = new Map();
  #heard = false;
  #pinged = false;
  #unpinged = 0;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #pingSoon;
  /** @type {ReturnType<typeof setInterval> | undefined} */
  #heartbeat;
  #closing = false;
  /** @type {(() => void) | undefined} */
  #abortAttempt;

  /**
   * @param {string} serverUrl The one that Talk is configured with; it may be relative to the page.
   * @param {Partial<Options>} [options]
   */
  constructor(serverUrl, options = {}) {
    super();
    this.#endpoint = new URL(serverUrl.trim().replace(/^ws(s?):/i, "http$1:"), globalThis.location?.href);
    this.#endpoint.pathname = `${this.#endpoint.pathname.replace(/\/+$/, "")}/spreed`;
    this.#endpoint.hash = "";
    this.#options = { ...defaults, ...options };
    this.#pause = this.#options.minBackoff;
  }

  /**
   * Starts the session. If it fails, it may be called again.
   * @param {Hello} hello
   */
  async connect(hello) {
    if (this.state !== "new" || this.#abortAttempt) throw new Error("a client holds one session; make a new one");
    await this.#connect({ version: "1.0", ...hello });
  }

  /**
   * Queues a frame, also while the connection is down.
   * @param {Frame} frame
   */
  send(frame) {
    const text = JSON.stringify(frame);
    if (this.#ended || this.#closing) throw this.lossCause ?? new SignalingError({ code: "closed", message: "The client is closed." });
    if (this.#outbox.length + text.length > this.#options.queueLimit) {
      throw new SignalingError({ code: "queue_full", message: "Too many frames are waiting to be sent." });
    }
    this.#enqueue(text);
    // What is unconfirmed when a server crashes is sent again, so that is kept short.
    if ((this.#unpinged += text.length) > 64 << 10) this.#ping();
    else this.#pingSoon ??= setTimeout(() => this.#ping(), 500);
  }

  /**
   * @param {Recipient} recipient
   * @param {object} data
   */
  sendMessage(recipient, data) {
    this.send({ type: "message", message: { recipient, data } });
  }

  /**
   * Sends a frame under a new id, and waits for the reply. The protocol answers
   * only some requests unless they fail.
   * @param {Frame} frame
   * @returns {Promise<Frame>}
   */
  request(frame) {
    return new Promise((resolve, reject) => {
      const id = `request-${++this.#lastId}`;
      this.send(Object.assign({ id }, frame, { id })); // first, where the server finds it even in an oversized frame
      this.#requests.set(id, { resolve, reject });
    });
  }

  /**
   * Enters a room, and leaves the current one.
   * @param {string} roomId
   * @param {string} [roomSessionId] The backend's id for this visit.
   * @returns {Promise<{roomid: string, properties: Record<string, any>}>}
   */
  async join(roomId, roomSessionId) {
    return (await this.request({ type: "room", room: { roomid: roomId, sessionid: roomSessionId } })).room;
  }

  leave() {
    this.send({ type: "room", room: { roomid: "" } });
  }

  /** Sends what is queued and says bye. If that takes too long, the session is left to expire. */
  async close() {
    if (this.state === "new") this.#end();
    if (this.#ended) return;
    if (!this.#closing) this.#enqueue('{"type":"bye","bye":{}}');
    this.#closing = true;
    const timer = setTimeout(() => this.#end(), this.#options.timeout);
    while (!this.#ended) await new Promise((resolve) => this.addEventListener("state", resolve, { once: true }));
    clearTimeout(timer);
  }

  get #ended() {
    return this.state === "lost" || this.state === "closed";
  }

  /** @param {State} state */
  #setState(state) {
    this.state = state;
    this.dispatchEvent(new CustomEvent("state", { detail: state }));
  }

  /** @param {string} text */
  #enqueue(text) {
    this.#outbox.add(text);
    this.#write();
  }

  #write() {
    const interval = 1000 / this.#options.framesPerSecond;
    const now = performance.now();
    this.#paced = Math.max(this.#paced, now - 4000);
    for (; this.#link && this.#written < this.#outbox.last && this.#paced < now; this.#paced += interval) {
      this.#link.send(this.#outbox.frames[this.#written++ - this.#outbox.confirmed]);
    }
    clearTimeout(this.#writeLater);
    if (this.#link && this.#written < this.#outbox.last) this.#writeLater = setTimeout(() => this.#write(), this.#paced - now);
  }

  /** @param {object} hello */
  async #connect(hello) {
    const { transport: chosen, timeout } = this.#options;
    /** @type {Transport[]} */
    const order = chosen === "auto" ? ["websocket", "polling"] : [chosen];
    const failures = [];
    for (const transport of this.#pollingFirst ? order.reverse() : order) {
      const started = Date.now();
      try {
        await this.#attempt(transport, hello);
        if (transport === "websocket") this.#pollingFirst = false;
        return;
      } catch (cause) {
        if (cause instanceof SignalingError || this.#ended) throw cause;
        // A WebSocket that gets no answer at all is slow to try again.
        if (transport === "websocket") this.#pollingFirst = Date.now() - started >= timeout - 1;
        failures.push(cause);
      }
    }
    throw new AggregateError(failures, `The server could not be reached: ${failures.join("; ")}`);
  }

  /**
   * @param {Transport} transport
   * @param {object} hello
   * @returns {Promise<void>}
   */
  #attempt(transport, hello) {
    return new Promise((resolve, reject) => {
      let skipped = 0; // the session's frames that this link does not carry
      const settle = () => {
        clearTimeout(timer);
        this.#abortAttempt = undefined;
      };
      /** @param {Error} cause */
      const fail = (cause) => {
        settle();
        link.close();
        reject(cause);
      };
      /** @type {LinkEvents} */
      const events = {
        frame: (frame) => {
          if (this.#link === link) return this.#receive(frame);
          if (frame.type === "error") return fail(new SignalingError(frame.error));
          if (frame.type === "bye") return fail(new Error(`the server said bye: ${frame.bye?.reason}`));
          if (frame.type !== "hello") return;
          settle();
          // Without a count, all that was written is taken as arrived: a repeat could do harm.
          if (frame.hello.accepted === undefined) this.#outbox.confirm(this.#written);
          else this.#outbox.resumeAfter(frame.hello.accepted);
          skipped = this.#outbox.confirmed;
          this.#adopt(link, transport, frame.hello);
          resolve();
        },
        confirmed: (count) => this.#link === link && this.#outbox.confirm(skipped + count - 1),
        tooLarge: (text) =>
          this.#deliver({ id: JSON.parse(text).id, type: "error", error: { code: "too_large", message: "The server does not take a frame of this size." } }),
        broken: (cause) => (this.#link === link ? this.#resume() : fail(cause)),
      };
      const link = transport === "websocket" ? new WebSocketLink(this.#endpoint, events) : new PollingLink(this.#endpoint, events, this.#options.timeout);
      const timer = setTimeout(() => fail(new Error(`no answer by ${transport}`)), this.#options.timeout);
      this.#abortAttempt = () => fail(new Error("the client is closed"));
      link.send(JSON.stringify({ id: "hello", type: "hello", hello }));
    });
  }

  /**
   * @param {WebSocketLink | PollingLink} link
   * @param {Transport} transport
   * @param {{sessionid: string, resumeid?: string, userid?: string, received?: number, server?: {features: string[]}}} reply
   */
  #adopt(link, transport, reply) {
    this.#link = link;
    this.transport = transport;
    this.sessionId = reply.sessionid;
    this.#resumeId = reply.resumeid ?? this.#resumeId;
    this.userId = reply.userid ?? this.userId;
    this.features = reply.server?.features ?? this.features;
    this.#received = reply.received ?? 0;
    this.#written = this.#outbox.confirmed;
    this.#write();
    this.#pinged = false;
    this.#heartbeat = setInterval(() => this.#beat(), this.#options.timeout);
    this.#setState("connected");
  }

  // A page sees no WebSocket pings, so only a frame shows that a link is alive.
  #beat() {
    this.#pause = this.#options.minBackoff; // the link has lasted
    if (this.#pinged && !this.#heard) {
      this.#resume();
    } else if (!this.#heard || this.#outbox.frames.length > 0) {
      this.#pinged = this.#ping();
    } else {
      this.#pinged = false;
    }
    this.#heard = false;
  }

  /** The answer confirms all frames before it. @returns {boolean} Whether one will come. */
  #ping() {
    clearTimeout(this.#pingSoon);
    this.#pingSoon = undefined;
    this.#unpinged = 0;
    if (this.transport !== "websocket" || !this.#link) return false;
    if (!this.features.includes("ping")) {
      this.#outbox.confirm(this.#written); // such a server takes no repeats either
      return false;
    }
    this.#enqueue(JSON.stringify({ id: `ping-${this.#outbox.last + 1}`, type: "ping" }));
    return true;
  }

  /** @param {Frame} frame */
  #receive(frame) {
    this.#heard = true;
    if (frame.type === "bye") {
      const reason = frame.bye?.reason;
      // Nobody else has the resume id: an attempt that was given up has arrived late.
      if (reason === "session_resumed") this.#resume();
      else this.#end(new SignalingError({ code: reason ?? "bye", message: "The server ended the session." }));
      return;
    }
    if (frame.type !== "welcome" && frame.type !== "hello") this.#received++;
    const ping = /^ping-(\d+)$/.exec(frame.id ?? "");
    if (ping) this.#outbox.confirm(Number(ping[1]));
    else this.#deliver(frame);
  }

  /** @param {Frame} frame */
  #deliver(frame) {
    const request = this.#requests.get(frame.id ?? "");
    this.#requests.delete(frame.id ?? "");
    if (!request) this.dispatchEvent(new CustomEvent("frame", { detail: frame }));
    else if (frame.type === "error") request.reject(new SignalingError(frame.error));
    else request.resolve(frame);
  }

  #dropLink() {
    clearInterval(this.#heartbeat);
    this.#link?.close();
    this.#link = undefined;
  }

  async #resume() {
    this.#dropLink();
    this.#setState("reconnecting");
    for (const started = Date.now(); !this.#ended; ) {
      if (Date.now() - started < usualResumeWindow) this.#pause = Math.min(this.#pause, Math.max(pauseWithinWindow, this.#options.minBackoff));
      await new Promise((resolve) => setTimeout(resolve, this.#pause * (1 - Math.random() / 2)));
      this.#pause = Math.min(2 * this.#pause, this.#options.maxBackoff);
      try {
        if (!this.#ended) await this.#connect({ version: "1.0", resumeid: this.#resumeId, received: this.#received });
        return;
      } catch (cause) {
        if (cause instanceof SignalingError && cause.code !== "internal_error") this.#end(cause);
        else if (Date.now() - started > this.#options.giveUpAfter) this.#end(new SignalingError({ code: "unreachable", message: String(cause) }));
      }
    }
  }

  /** @param {SignalingError} [cause] */
  #end(cause) {
    if (this.#ended) return;
    this.#dropLink();
    this.#abortAttempt?.();
    this.lossCause = this.#closing ? undefined : cause;
    for (const request of this.#requests.values()) {
      request.reject(this.lossCause ?? new SignalingError({ code: "closed", message: "The client is closed." }));
    }
    this.#requests.clear();
    this.#setState(this.lossCause ? "lost" : "closed");
  }
}
