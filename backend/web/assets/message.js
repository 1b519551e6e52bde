// Turns chat messages into elements.

import { avatar, button, h } from "./dom.js";

/** @typedef {import("./api.js").Message} Message */

const placeholder = /\{([\w-]+)\}/g;
const address = /(https?:\/\/[^\s<>"]*[^\s<>".,;:!?)\]'])/;

const clock = new Intl.DateTimeFormat(undefined, { timeStyle: "short" });
const calendar = new Intl.DateTimeFormat(undefined, { dateStyle: "full" });

/** @param {Message} message */
export const authorOf = (message) => message.actorDisplayName || (message.actorType === "guests" ? "Guest" : message.actorId);

/** @param {Message} message */
const dateOf = (message) => new Date(message.timestamp * 1000);

/**
 * @param {Message} message
 * @param {string} key
 */
function parameterOf({ messageParameters: parameters }, key) {
  const parameter = parameters && Object.hasOwn(parameters, key) ? parameters[key] : undefined;
  return parameter && { ...parameter, text: (key.startsWith("mention-") ? "@" : "") + (parameter.name || "Guest") };
}

/** @param {Message} message */
export const plainText = (message) => message.message.replace(placeholder, (whole, key) => parameterOf(message, key)?.text ?? whole);

/** @param {string} text */
const withLinks = (text) => text.split(address).map((part, i) => (i % 2 ? h("a", { href: part, target: "_blank", rel: "noopener noreferrer" }, part) : part));

/**
 * @param {Message} message
 * @param {string} ownId
 */
function richText(message, ownId) {
  return message.message.split(placeholder).flatMap((part, i) => {
    if (i % 2 === 0) return withLinks(part);
    const parameter = parameterOf(message, part);
    if (!parameter) return `{${part}}`;
    const forMe = parameter.type === "call" || parameter.id === ownId || parameter.id === `guest/${ownId}`;
    return h("bdi", { class: message.systemMessage ? "name" : forMe ? "mention me" : "mention" }, parameter.text);
  });
}

/** @param {Date} date */
function dayName(date) {
  const day = new Date();
  if (date.toDateString() === day.toDateString()) return "Today";
  day.setDate(day.getDate() - 1);
  return date.toDateString() === day.toDateString() ? "Yesterday" : calendar.format(date);
}

/** @param {Message} message */
export const quote = (message) => h("blockquote", {}, h("b", {}, authorOf(message)), h("span", { class: "clip" }, plainText(message)));

/**
 * @param {Message} message
 * @param {Message | undefined} previous
 * @param {{ownId: string, reply: (message: Message) => void}} context
 */
export function messageElement(message, previous, { ownId, reply }) {
  const date = dateOf(message);
  const newDay = !previous || dateOf(previous).toDateString() !== date.toDateString();
  const day = newDay && h("p", { class: "day" }, dayName(date));
  const time = h("time", { datetime: date.toISOString(), title: date.toLocaleString() }, clock.format(date));
  if (message.systemMessage) return h("div", {}, day, h("p", { class: "system" }, ...richText(message, ownId), " ", time));

  const author = authorOf(message);
  const tag = { guests: "guest", bots: "bot" }[message.actorType];
  const continues =
    !newDay && !previous.systemMessage && previous.actorType === message.actorType && previous.actorId === message.actorId && message.timestamp - previous.timestamp < 300;
  const body = h(
    "div",
    { class: "body" },
    !continues && h("p", { class: "byline" }, h("b", { class: "clip" }, author), tag && h("span", { class: "tag" }, tag), time),
    message.parent && quote(message.parent),
    h("p", { class: "text", dir: "auto" }, ...richText(message, ownId)),
  );
  const answer = message.isReplyable && button(`Reply to ${author}`, () => reply(message), { icon: "reply", kind: "icon reply" });
  return h("div", {}, day, h("article", { class: continues ? "message continued" : "message", tabindex: -1 }, !continues && avatar(author), body, answer));
}
