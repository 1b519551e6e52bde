// Shows how the page is connected.

import { h } from "./dom.js";
import { on } from "./tasks.js";

/** @type {Record<import("./link.js").Status, [string, string]>} */
const wording = {
  connecting: ["Connecting…", "Connecting to the server."],
  websocket: ["WebSocket", "Connected by a WebSocket."],
  polling: ["Long polling", "WebSockets do not get through here, so the page uses long polling. Everything still works."],
  reconnecting: ["Reconnecting…", "The server cannot be reached just now. A call goes on meanwhile, and messages catch up."],
};

/** @param {import("./link.js").Link} link */
export function indicator(link) {
  const element = h("span", { class: "indicator", role: "status" });
  const render = () => {
    element.dataset.status = link.status;
    [element.textContent, element.title] = wording[link.status];
  };
  on(link, "status", render);
  render();
  return element;
}
