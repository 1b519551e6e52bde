// Tells tsc what the page finds at /spreed/client.js.
export * from "../../../signaling/browser/client.js";
