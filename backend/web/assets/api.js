// Calls to the backend's OCS API, and the shapes of its answers.

/** @typedef {{id: string, displayname: string}} User */
/** @typedef {{id: string, label: string, source: string}} Suggestion */
/** @typedef {{attendeeId: number, actorType: string, actorId: string, displayName: string, participantType: number}} Attendee */
/** @typedef {{session?: string, keepalive?: boolean, seconds?: number}} CallOptions */

/**
 * @typedef {object} Message
 * @property {number} id
 * @property {string} actorType
 * @property {string} actorId
 * @property {string} actorDisplayName
 * @property {number} timestamp
 * @property {string} message
 * @property {Record<string, {type: string, id: string, name: string} | undefined>} messageParameters
 * @property {string} systemMessage
 * @property {boolean} isReplyable
 * @property {Message} [parent]
 */

/**
 * @typedef {object} Room
 * @property {string} token
 * @property {number} type
 * @property {string} displayName
 * @property {number} participantType
 * @property {string} actorId
 * @property {string} sessionId
 * @property {boolean} hasPassword
 * @property {boolean} hasCall
 * @property {boolean} canDeleteConversation
 * @property {boolean} canLeaveConversation
 * @property {number} lastActivity
 * @property {Message | []} lastMessage
 * @property {number} unreadMessages
 * @property {boolean} unreadMention
 */

export const RoomType = { oneToOne: 1, group: 2, public: 3 };
export const Role = { owner: 1, moderator: 2, user: 3, guest: 4, byLink: 5, guestModerator: 6 };
export const CallFlag = { inCall: 1, audio: 2, video: 4 };

/** The prefix of all paths: empty, or such as "/chat". */
export const base = new URL("..", import.meta.url).pathname.slice(0, -1);

/** @param {string} token */
export const pathOf = (token) => `${base}/call/${token}`;

/** @param {{participantType: number}} who */
export const moderates = (who) => [Role.owner, Role.moderator, Role.guestModerator].includes(who.participantType);

/** A refusal by the backend. Status 0 means that it was not reached. */
export class ApiError extends Error {
  /**
   * @param {number} status
   * @param {string} message
   * @param {string} [reason]
   */
  constructor(status, message, reason) {
    super(message);
    this.status = status;
    this.reason = reason;
  }
}

/**
 * @param {unknown} error
 * @param {number[]} statuses
 */
export const refusedWith = (error, ...statuses) => error instanceof ApiError && statuses.includes(error.status);

/**
 * Returns the answer's data, or undefined for "nothing new".
 * @param {string} method
 * @param {string} path Below /ocs/v2.php.
 * @param {Record<string, any>} [parameters]
 * @param {CallOptions} [options]
 * @returns {Promise<any>}
 */
export async function ocs(method, path, parameters, { session, keepalive, seconds = 20 } = {}) {
  const headers = new Headers({ "OCS-APIRequest": "true", Accept: "application/json" });
  if (session) headers.set("X-Talk-Session", session);
  let url = `${base}/ocs/v2.php${path}`;
  let body;
  if (parameters && (method === "GET" || method === "DELETE")) {
    const pairs = Object.entries(parameters).flatMap(([name, value]) => [value].flat().map((item) => [name, String(item)]));
    url += `?${new URLSearchParams(pairs)}`;
  } else if (parameters) {
    headers.set("Content-Type", "application/json");
    body = JSON.stringify(parameters);
  }
  const response = await fetch(url, { method, headers, body, keepalive, cache: "no-store", signal: AbortSignal.timeout(seconds * 1000) }).catch(() => {
    throw new ApiError(0, "The server cannot be reached. Check your connection and try again.");
  });
  if (response.status === 304) return undefined;
  const envelope = (await response.json().catch(() => undefined))?.ocs;
  if (response.ok && envelope) return envelope.data;
  throw new ApiError(response.status, envelope?.meta?.message || `The server could not do that (status ${response.status}).`, envelope?.data?.error);
}

/**
 * The same for the routes of conversations, calls and chat.
 * @type {typeof ocs}
 */
export const talk = (method, path, parameters, options) => ocs(method, `/apps/spreed/api${path}`, parameters, options);
