// The settings page: a user's apps, and for administrators the server's apps, users and groups.

import { groupsSection, usersSection } from "./accounts.js";
import { ocs } from "./api.js";
import { accessSection, builtinSection, externalSection } from "./apps.js";
import { button, h } from "./dom.js";

/** @param {() => void} back */
export async function settingsPage(back) {
  const { id, groups } = await ocs("GET", "/cloud/user");
  const sections = [accessSection()];
  const changed = () => sections.forEach(({ refresh }) => refresh());
  if (groups.includes("admin")) sections.push(externalSection(changed), usersSection(id, changed), groupsSection(changed), builtinSection(changed));
  return h(
    "div",
    { class: "conversation" },
    h("header", {}, button("Back", back, { icon: "back", kind: "icon back" }), h("h1", {}, "Settings")),
    h("div", { class: "sections" }, ...sections.map(({ element }) => element)),
  );
}
