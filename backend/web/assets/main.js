// Decides what the page shows, from the address and who is signed in.

import { ApiError, base, ocs, pathOf, refusedWith, talk } from "./api.js";
import { conversation } from "./conversation.js";
import { newConversation } from "./create.js";
import { closeDialogs, confirmFirst } from "./dialog.js";
import { button, describe, emptyState, fill, h, toast } from "./dom.js";
import { joinForm, signInForm } from "./gate.js";
import { indicator } from "./indicator.js";
import { Link } from "./link.js";
import { settingsPage } from "./settings.js";
import { Sidebar } from "./sidebar.js";
import { on } from "./tasks.js";
import { Visit } from "./visit.js";

/** @typedef {import("./api.js").User} User */

const app = /** @type {HTMLElement} */ (document.getElementById("app"));
const main = h("main");

/** @type {User | undefined} */
let user;
/** @type {Sidebar | undefined} */
let sidebar;
/** @type {import("./call.js").Call | undefined} */
let call;
/** Aborts when the page moves on from what it shows. */
let view = new AbortController();
let heading = "";

const currentToken = () => /^\/call\/([\w-]+)$/.exec(location.pathname.slice(base.length))?.[1] ?? "";

function setTitle(text = heading) {
  heading = text;
  document.title = (sidebar?.unread ? `(${sidebar.unread}) ` : "") + (heading ? `${heading} · Switchboard` : "Switchboard");
}

/** @param {HTMLElement} element */
function show(element) {
  fill(main, element);
  main.querySelector("input")?.focus();
}

function nextView() {
  view.abort();
  view = new AbortController();
  call = undefined;
  closeDialogs();
  setTitle("");
  return view.signal;
}

const listPath = `${base}/`;
const settingsPath = `${base}/settings`;

/** @param {string} path */
function go(path) {
  history.pushState(null, "", path);
  route();
}

/** @param {string} path */
function goUnlessCalling(path) {
  if (!call?.devices) go(path);
  else if (path !== location.pathname) confirmFirst({ title: "Leave the call?", text: "Going elsewhere takes you out of this call.", verb: "Leave call" }, () => go(path));
}

/** @param {string} token */
const open = (token) => goUnlessCalling(pathOf(token));

const create = () => user && newConversation(user, open);

async function signOut() {
  try {
    await ocs("DELETE", "/core/session");
    history.pushState(null, "", listPath);
    become(undefined);
  } catch (error) {
    toast(describe(error));
  }
}

/** @param {string} [reason] */
function askToSignIn(reason) {
  nextView();
  show(signInForm(become, reason));
}

/** @param {User | undefined} who */
function become(who) {
  user = who;
  sidebar?.close();
  sidebar = user && new Sidebar(user);
  if (sidebar) {
    on(sidebar, "open", open);
    on(sidebar, "create", create);
    on(sidebar, "settings", () => goUnlessCalling(settingsPath));
    on(sidebar, "signOut", signOut);
    on(sidebar, "signedOut", start);
    on(sidebar, "change", () => setTitle());
  }
  fill(app, sidebar?.element, main);
  route();
}

/** @param {Link} link */
function follow(link) {
  on(link, "frame", ({ event }) => event?.target === "roomlist" && sidebar?.refresh());
  on(link, "ready", () => sidebar?.refresh());
  link.addEventListener("trouble", (event) => toast(/** @type {CustomEvent} */ (event).detail), { once: true });
  on(link, "refused", ({ status }) => status === 401 && start());
}

/**
 * Keeps the list live while no conversation is open.
 * @param {AbortSignal} signal
 */
function watchList(signal) {
  if (!user || !sidebar) return;
  const link = new Link();
  follow(link);
  fill(sidebar.connection, indicator(link));
  signal.addEventListener("abort", () => {
    link.close();
    sidebar?.connection.replaceChildren();
  });
  link.open(user.id);
}

/**
 * @param {string} title
 * @param {string} text
 */
function showDeadEnd(title, text) {
  watchList(nextView());
  sidebar?.refresh();
  const away = user ? button("All conversations", () => go(listPath)) : button("Sign in", () => askToSignIn());
  show(emptyState(title, text, h("div", { class: "row" }, button("Try again", route), away)));
}

function route() {
  const signal = nextView();
  const token = currentToken();
  app.dataset.view = location.pathname === listPath ? "list" : "conversation";
  sidebar?.select(token);
  if (token) {
    show(h("p", { class: "empty loading" }, "Opening…"));
    visitRoom(token, signal).catch((error) => {
      if (signal.aborted) return;
      if (!refusedWith(error, 404)) showDeadEnd("The conversation could not be opened", describe(error));
      else if (user) showDeadEnd("No such conversation", "The link may be wrong, or the conversation is private or was deleted.");
      else askToSignIn("This conversation is private, or no longer exists. If you are a member, sign in to open it.");
    });
  } else if (user && location.pathname === settingsPath) {
    watchList(signal);
    setTitle("Settings");
    settingsPage(() => go(listPath)).then(
      (page) => signal.aborted || fill(main, page),
      (error) => signal.aborted || showDeadEnd("The settings could not be opened", describe(error)),
    );
  } else if (user) {
    watchList(signal);
    const text = "Pick a conversation, or start one and send its link to a friend. They need no account.";
    show(emptyState(`Welcome, ${user.displayname}`, text, button("New conversation", create, { icon: "plus", kind: "primary" })));
  } else {
    askToSignIn();
  }
}

/**
 * @param {string} token
 * @param {AbortSignal} signal
 */
async function visitRoom(token, signal) {
  const visit = new Visit(await talk("GET", `/v4/room/${token}`), user);
  if (signal.aborted) return;
  signal.addEventListener("abort", () => visit.close());
  setTitle(visit.room.displayName);

  const entered = () => {
    if (signal.aborted) return;
    const opened = conversation(visit, { back: () => goUnlessCalling(listPath), left: () => go(listPath), read: () => sidebar?.refresh() });
    call = opened.call;
    follow(visit.link);
    on(visit, "room", () => setTitle(visit.room.displayName));
    on(visit, "chat", () => document.hidden && sidebar?.refresh());
    on(visit, "ended", (why) => showDeadEnd(`“${visit.room.displayName}” is closed`, why));
    show(opened.element);
    visit.start();
    if (matchMedia("(hover: hover)").matches) opened.composer.focus(); // on a phone, the keyboard would cover the messages
  };

  if (user) {
    try {
      await visit.enter();
      return entered();
    } catch (error) {
      if (!(error instanceof ApiError && error.reason === "password")) throw error;
    }
  }
  if (!signal.aborted) show(joinForm(visit, { entered, signIn: () => askToSignIn() }));
}

async function start() {
  nextView();
  try {
    const session = await ocs("GET", "/core/session");
    if (user && !session.id) toast("You have been signed out.");
    become(session.id ? session : undefined);
  } catch (error) {
    fill(app, emptyState("Switchboard is not answering", describe(error), button("Try again", start, { kind: "primary" })));
  }
}

addEventListener("popstate", route);
addEventListener("pagehide", () => view.abort());
addEventListener("pageshow", ({ persisted }) => persisted && start());
start();
