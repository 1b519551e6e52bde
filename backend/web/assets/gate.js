// The forms that come first: signing in, and a guest's name and password.

import { base, ocs } from "./api.js";
import { button, field, form, h } from "./dom.js";

const nameKey = "switchboard.guestName";

/** @param {string} name */
export function rememberName(name) {
  try {
    localStorage.setItem(nameKey, name);
  } catch {
    // Storage is turned off; the guest types the name again next time.
  }
}

function rememberedName() {
  try {
    return localStorage.getItem(nameKey) ?? "";
  } catch {
    return "";
  }
}

export const logo = () => h("img", { class: "logo", src: `${base}/assets/logo.svg`, alt: "" });

/**
 * @param {string} title
 * @param {string} text
 * @param {import("./dom.js").Child[]} content
 */
const card = (title, text, ...content) => h("div", { class: "gate" }, h("div", { class: "card stack" }, logo(), h("h1", {}, title), h("p", { class: "hint" }, text), ...content));

/**
 * @param {(user: import("./api.js").User) => void} signedIn
 * @param {string} [reason]
 */
export function signInForm(signedIn, reason = "Chat and calls, on your own server.") {
  const user = h("input", { name: "user", required: true, autocomplete: "username", autocapitalize: "none", spellcheck: "false" });
  const password = h("input", { name: "password", type: "password", required: true, autocomplete: "current-password" });
  const submit = async () => signedIn(await ocs("POST", "/core/session", { user: user.value.trim(), password: password.value }));
  return card(
    "Sign in to Switchboard",
    reason,
    form(submit, [field("User name", user), field("Password", password)], h("button", { class: "primary" }, "Sign in")),
    h("p", { class: "hint" }, "No account? To join as a guest, open the link that you were sent."),
  );
}

/**
 * @param {import("./visit.js").Visit} visit
 * @param {{entered: () => void, signIn: () => void}} actions
 */
export function joinForm(visit, { entered, signIn }) {
  const { room, user } = visit;
  const name = h("input", { name: "guest", required: true, maxlength: 64, pattern: ".*\\S.*", autocomplete: "name", value: rememberedName() });
  const password = h("input", { name: "password", type: "password", required: true, autocomplete: "off" });
  const submit = async () => {
    visit.guestName = name.value.trim();
    await visit.enter(password.value);
    if (!user) rememberName(visit.guestName);
    entered();
  };
  return card(
    room.displayName,
    user ? "This conversation needs a password." : "You are invited to this conversation. You need no account.",
    form(submit, [!user && field("Your name", name), room.hasPassword && field("Password of the conversation", password)], h("button", { class: "primary" }, "Join")),
    !user && button("Sign in instead", signIn, { kind: "quiet" }),
  );
}
