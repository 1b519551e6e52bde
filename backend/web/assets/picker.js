// Finds accounts and groups by name.

import { ocs } from "./api.js";
import { describe, field, h } from "./dom.js";
import { Suggestions } from "./suggestions.js";

/** @typedef {import("./api.js").Suggestion} Suggestion */

/**
 * @param {{label: string, groups?: boolean, except?: (found: Suggestion) => boolean}} options
 * @param {(choice: Suggestion) => Promise<unknown>} choose
 */
export function picker({ label, groups, except }, choose) {
  const input = h("input", { placeholder: "Search by name", autocomplete: "off", autocapitalize: "none", oninput: () => search() });
  const hint = h("p", { class: "hint", role: "status" });
  const suggestions = new Suggestions(input, async (choice) => {
    try {
      await choose(choice);
      input.value = "";
      if (input.isConnected) await search();
    } catch (error) {
      hint.textContent = describe(error);
    }
  });

  /** @returns {Promise<Suggestion[]>} */
  const find = () => ocs("GET", "/core/autocomplete/get", { search: input.value.trim(), limit: 25, "shareTypes[]": groups ? [0, 1] : [0] });
  async function search() {
    try {
      const count = await suggestions.show(input.value.trim(), find().then((found) => found.filter((item) => !except?.(item))));
      if (count === undefined) return;
      const none = input.value ? "Nobody else has that name." : "Type a name. An administrator adds accounts with “switchboard user add”; people without one can come by a guest link.";
      hint.textContent = count ? "" : none;
    } catch (error) {
      hint.textContent = describe(error);
    }
  }
  search();
  return h("div", { class: "picker stack" }, field(label, input), suggestions.element, hint);
}
