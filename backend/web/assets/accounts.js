// The settings page's sections on users and groups.

import { ocs } from "./api.js";
import { ask, confirmFirst, formDialog, openDialog } from "./dialog.js";
import { button, field, h } from "./dom.js";
import { entry, section, toggle } from "./section.js";

/** @typedef {{id: string, displayname: string, enabled: boolean, groups: string[]}} Account */

const pageLength = 20;

/** @param {string} id */
const userPath = (id) => `/cloud/users/${encodeURIComponent(id)}`;

/** @param {() => void} changed */
function addUser(changed) {
  const userid = h("input", { name: "userid", required: true, maxlength: 64, autocomplete: "off", autocapitalize: "none" });
  const name = h("input", { maxlength: 64, autocomplete: "off" });
  const password = h("input", { type: "password", required: true, minlength: 8, autocomplete: "new-password" });
  formDialog({ title: "Add a user", verb: "Add" }, [field("User name", userid), field("Display name", name), field("Password", password)], async () => {
    await ocs("POST", "/cloud/users", { userid: userid.value, displayName: name.value, password: password.value });
    changed();
  });
}

/**
 * @param {Account} account
 * @param {boolean} own
 * @param {() => void} changed
 */
async function manageUser({ id, displayname, groups }, own, changed) {
  const path = userPath(id);
  /** @type {(key: string, question: Parameters<typeof ask>[0]) => () => void} */
  const edit = (key, question) => () => {
    dialog.close();
    ask(question, (value) => ocs("PUT", path, { key, value }).then(changed));
  };
  const remove = () => {
    dialog.close();
    const text = "Their files and shares will be deleted, and their messages will lose their name. This cannot be undone.";
    confirmFirst({ title: `Delete ${displayname}?`, text, verb: "Delete" }, () => ocs("DELETE", path).then(changed));
  };
  /** @type {{groups: string[]}} */
  const all = await ocs("GET", "/cloud/groups");
  const memberships = all.groups.map((groupid) =>
    toggle({ label: `Member of ${groupid}`, text: groupid, on: groups.includes(groupid) }, (on) => ocs(on ? "POST" : "DELETE", `${path}/groups`, { groupid }), changed),
  );
  const dialog = openDialog(
    displayname,
    h("div", { class: "row wrap" }, h("small", {}, "Groups"), ...memberships),
    h(
      "div",
      { class: "stack" },
      button("Change the display name", edit("displayname", { title: "Change the display name", label: "Display name", value: displayname, maxlength: 64 })),
      button("Set a new password", edit("password", { title: `Set a password, and sign ${id} out everywhere`, label: "New password", type: "password" })),
      !own && button("Delete the user", remove, { kind: "warning" }),
    ),
  );
}

/**
 * @param {string} ownId
 * @param {() => void} changed
 */
export function usersSection(ownId, changed) {
  const search = h("input", { type: "search", placeholder: "Search", "aria-label": "Search users" });
  const users = section({ title: "Users", empty: "Nobody has such a name." }, async () => {
    /** @type {string[]} */
    const ids = (await ocs("GET", "/cloud/users", { search: search.value, limit: pageLength + 1 })).users;
    /** @type {Account[]} */
    const accounts = await Promise.all(ids.slice(0, pageLength).map((id) => ocs("GET", userPath(id))));
    const entries = accounts.map((account) => {
      const { id, enabled } = account;
      return entry(
        account.displayname,
        [id, account.groups.length > 0 && `in ${account.groups.join(", ")}`, !enabled && "disabled"],
        toggle({ label: `Let ${id} sign in`, on: enabled, fixed: id === ownId }, (on) => ocs("PUT", `${userPath(id)}/${on ? "enable" : "disable"}`), changed),
        button(`Manage ${id}`, () => manageUser(account, id === ownId, changed), { icon: "more", kind: "icon" }),
      );
    });
    return ids.length > pageLength ? [...entries, h("li", { class: "hint" }, "There are more. Search to find them.")] : entries;
  });
  search.addEventListener("input", users.refresh);
  users.tools.append(search, button("Add a user", () => addUser(changed), { icon: "plus" }));
  return users;
}

/** @param {() => void} changed */
export function groupsSection(changed) {
  /** @param {string} id */
  const remove = (id) =>
    confirmFirst({ title: `Delete the group ${id}?`, text: "Its members keep their accounts, and lose what was shared with the group.", verb: "Delete" }, () =>
      ocs("DELETE", `/cloud/groups/${encodeURIComponent(id)}`).then(changed),
    );
  const groups = section({ title: "Groups" }, async () =>
    (await ocs("GET", "/cloud/groups/details")).groups.map((/** @type {{id: string, usercount: number}} */ { id, usercount }) =>
      entry(id, [usercount === 1 ? "1 member" : `${usercount} members`], id !== "admin" && button(`Delete ${id}`, () => remove(id), { icon: "close", kind: "icon" })),
    ),
  );
  const add = () => ask({ title: "Add a group", label: "Name", maxlength: 64 }, (groupid) => ocs("POST", "/cloud/groups", { groupid }).then(changed));
  groups.tools.append(button("Add a group", add, { icon: "plus" }));
  return groups;
}
