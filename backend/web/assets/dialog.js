// Modal dialogs.

import { button, field, form, h } from "./dom.js";

/**
 * @param {string} title
 * @param {import("./dom.js").Child[]} content
 */
export function openDialog(title, ...content) {
  const dialog = h("dialog", { "aria-label": title }, h("h2", {}, title), ...content);
  dialog.addEventListener("close", () => dialog.remove());
  // Last, so that the first field gets the focus.
  dialog.append(button("Close", () => dialog.close(), { icon: "close", kind: "icon dismiss" }));
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

export function closeDialogs() {
  document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
}

/**
 * Stays open, and says why, if the action fails.
 * @param {{title: string, verb: string, danger?: boolean}} wording
 * @param {import("./dom.js").Child[]} fields
 * @param {() => unknown} action
 */
export function formDialog({ title, verb, danger }, fields, action) {
  const submit = async () => {
    await action();
    dialog.close();
  };
  const cancel = button("Cancel", () => dialog.close());
  const dialog = openDialog(title, form(submit, fields, cancel, h("button", { class: danger ? "danger" : "primary" }, verb)));
}

/**
 * @param {{title: string, text: string, verb: string}} wording
 * @param {() => unknown} action
 */
export function confirmFirst(wording, action) {
  formDialog({ ...wording, danger: true }, [h("p", {}, wording.text)], action);
}

/**
 * @param {{title: string, label: string, value?: string, type?: string, maxlength?: number}} question
 * @param {(answer: string) => unknown} action
 */
export function ask({ title, label, ...attributes }, action) {
  const input = h("input", { required: true, autocomplete: attributes.type === "password" ? "new-password" : "off", ...attributes });
  formDialog({ title, verb: "Save" }, [field(label, input)], () => action(input.value));
  input.select();
}
