// The dialog that brings people in: by a link, or by their accounts.

import { moderates, pathOf, RoomType } from "./api.js";
import { ask, openDialog } from "./dialog.js";
import { button, h, refill, toast } from "./dom.js";
import { picker } from "./picker.js";

/** @param {string} token */
function linkField(token) {
  const input = h("input", { readonly: true, value: location.origin + pathOf(token), "aria-label": "Guest link", "data-key": "link" });
  input.addEventListener("click", () => input.select());
  const copy = button("Copy", copyLink, { icon: "link", kind: "primary" });
  async function copyLink() {
    try {
      await navigator.clipboard.writeText(input.value);
    } catch {
      input.select(); // the clipboard API needs HTTPS
      if (!document.execCommand("copy")) return;
    }
    copy.lastChild?.replaceWith(h("span", { role: "status" }, "Copied"));
  }
  return h("div", { class: "row" }, input, copy);
}

/** @param {import("./visit.js").Visit} visit */
export function invite(visit) {
  const sharing = h("div", { class: "stack" });

  /**
   * @param {string} method
   * @param {string} path
   * @param {object} [parameters]
   */
  async function change(method, path, parameters) {
    visit.room = await visit.request(method, "room", path, parameters);
    render();
    visit.refresh();
  }

  function render() {
    const { room } = visit;
    if (room.type !== RoomType.public) {
      const allow = button("Create a guest link", () => change("POST", "/public"), { icon: "link", key: "public" });
      return refill(sharing, h("p", { class: "hint" }, "This conversation is private. With a guest link, people can join without an account."), h("div", {}, allow));
    }
    const setPassword = () => ask({ title: "Password for the link", label: "Password", type: "password" }, (password) => change("PUT", "/password", { password }));
    const local = /^(localhost|127\.[\d.]+|\[::1\])$/.test(location.hostname);
    refill(
      sharing,
      h("p", { class: "hint" }, `Anyone who has this link${room.hasPassword ? " and the password" : ""} can join and read the messages.`),
      linkField(room.token),
      local && h("p", { class: "hint" }, "This address works only on this computer. For a link that others can open, use the server’s public address."),
      moderates(room) &&
        h(
          "div",
          { class: "row wrap" },
          button(room.hasPassword ? "Change password" : "Set a password", setPassword, { key: "password" }),
          room.hasPassword && button("Remove password", () => change("PUT", "/password", { password: "" })),
          button("Turn the link off", () => change("DELETE", "/public"), { key: "public" }),
        ),
    );
  }

  render();
  const dialog = openDialog("Invite people", sharing);
  if (visit.user && moderates(visit.room)) accounts(visit).then((element) => dialog.isConnected && sharing.after(element));
}

/** @param {import("./visit.js").Visit} visit */
async function accounts(visit) {
  /** @type {import("./api.js").Attendee[]} */
  const attendees = await visit.request("GET", "room", "/participants").catch(() => []);
  const added = new Set(attendees.map(({ actorType, actorId }) => `${actorType}/${actorId}`));
  return picker({ label: "Add people who have an account", groups: true, except: ({ source, id }) => added.has(`${source}/${id}`) }, async ({ id, source, label }) => {
    await visit.request("POST", "room", "/participants", { newParticipant: id, source });
    added.add(`${source}/${id}`);
    toast(`${label} was added.`);
    visit.refresh();
  });
}
