// The dialog that starts a conversation.

import { RoomType, talk } from "./api.js";
import { openDialog } from "./dialog.js";
import { button, field, fill, form, h } from "./dom.js";
import { picker } from "./picker.js";

const kinds = [
  { type: RoomType.public, title: "With a guest link", text: "Anyone who has the link can join, without an account." },
  { type: RoomType.group, title: "Private group", text: "Only for the people you add." },
  { type: RoomType.oneToOne, title: "One to one", text: "Just you and one other person." },
];

/**
 * @param {import("./api.js").User} user
 * @param {(token: string) => void} open
 */
export function newConversation(user, open) {
  const name = h("input", { name: "name", required: true, maxlength: 255, autocomplete: "off", placeholder: "What is it about?" });
  const details = h("div");

  /** @param {object} parameters */
  async function create(parameters) {
    const { token } = await talk("POST", "/v4/room", parameters);
    dialog.close();
    open(token);
  }

  /** @param {number} roomType */
  function choose(roomType) {
    if (roomType === RoomType.oneToOne) {
      fill(details, picker({ label: "With", except: ({ id }) => id === user.id }, ({ id }) => create({ roomType, invite: id })));
    } else {
      const submit = () => create({ roomType, roomName: name.value.trim() });
      fill(details, form(submit, [field("Name", name)], button("Cancel", () => dialog.close()), h("button", { class: "primary" }, "Create")));
    }
  }

  const choices = kinds.map(({ type, title, text }, i) =>
    h("label", { class: "choice" }, h("input", { type: "radio", name: "kind", value: type, checked: i === 0, onchange: () => choose(type) }), h("span", {}, h("b", {}, title), h("small", {}, text))),
  );
  choose(kinds[0].type);
  const dialog = openDialog("New conversation", h("div", { class: "choices", role: "radiogroup", "aria-label": "Kind" }, ...choices), details);
  name.focus();
}
