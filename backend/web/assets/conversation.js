// An open conversation: its header, chat, call and side panel.

import { moderates, RoomType } from "./api.js";
import { Call } from "./call.js";
import { Chat } from "./chat.js";
import { Details, present } from "./details.js";
import { button, describe, h, refill, toast } from "./dom.js";
import { indicator } from "./indicator.js";
import { invite } from "./invite.js";
import { stage } from "./stage.js";
import { on } from "./tasks.js";

/**
 * @param {import("./visit.js").Visit} visit
 * @param {{back: () => void, left: () => void, read: () => void}} actions
 */
export function conversation(visit, { back, left, read }) {
  const call = new Call(visit);
  const chat = new Chat(visit, read);
  const details = new Details(visit, { close: toggleDetails, leave: left });
  const detailsButton = button("People and settings", toggleDetails, { icon: "people", kind: "icon" });
  const title = h("h1", { class: "clip" });
  const headcount = h("span", { class: "clip headcount" });
  const actions = h("div", { class: "row" });
  const header = h(
    "header",
    {},
    visit.user && button("All conversations", back, { icon: "back", kind: "icon back" }),
    h("div", { class: "lines" }, title, h("div", { class: "subtitle" }, indicator(visit.link), headcount)),
    actions,
    detailsButton,
  );
  const callStage = stage(call, visit);
  const element = h("div", { class: "conversation" }, header, h("div", { class: "panes" }, callStage, chat.element, details.element));

  function toggleDetails() {
    const opening = details.element.hidden;
    details.element.hidden = !opening;
    detailsButton.setAttribute("aria-expanded", String(opening));
    details.update();
    (opening ? details.closeButton : detailsButton).focus();
  }

  function joinCall() {
    call.join();
    callStage.querySelector(".controls")?.querySelector("button")?.focus();
  }

  function render() {
    const { room } = visit;
    const here = present(visit).length;
    const canInvite = room.type === RoomType.public || (room.type === RoomType.group && moderates(room));
    const running = room.hasCall || call.callers.length > 0;
    title.textContent = room.displayName;
    headcount.textContent = here > 1 ? `${here} here` : here === 1 ? "Only you are here" : "";
    element.classList.toggle("calling", Boolean(call.devices));
    refill(
      actions,
      canInvite && button("Invite", () => invite(visit), { icon: "link", kind: "shrinks" }),
      !call.devices && button(running ? "Join call" : "Start call", joinCall, { icon: "camera", kind: running ? "primary ringing" : "primary shrinks", key: "call" }),
    );
  }

  detailsButton.setAttribute("aria-expanded", "false");
  on(visit, "room", render);
  on(call, "change", render); // also follows each change of people
  on(call, "failed", (error) => toast(describe(error)));
  visit.addEventListener("callEnded", () => toast("The call was ended for everyone."));
  render();
  return { element, call, composer: chat.composer };
}
