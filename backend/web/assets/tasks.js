// Helpers for asynchronous work.

/**
 * Returns a trigger for a task that must not overlap itself. Triggers during a
 * run make one more run. A failure is dropped: the next run catches up.
 * @param {() => Promise<unknown>} task
 */
export function coalesced(task) {
  let running = false;
  let wanted = false;
  return async () => {
    wanted = true;
    if (running) return;
    running = true;
    while (wanted) {
      wanted = false;
      await task().catch((error) => console.debug(error));
    }
    running = false;
  };
}

/**
 * Catches up with whatever no event has announced: now and then, and when the page is looked at again.
 * @param {() => void} refresh
 * @param {AbortSignal} signal
 */
export function keepFresh(refresh, signal) {
  const timer = setInterval(refresh, 30_000);
  signal.addEventListener("abort", () => clearInterval(timer));
  addEventListener("focus", refresh, { signal });
  document.addEventListener("visibilitychange", () => document.hidden || refresh(), { signal });
}

/**
 * @param {EventTarget} target
 * @param {string} type
 * @param {(detail: any) => unknown} listener Is given a CustomEvent's detail.
 */
export function on(target, type, listener) {
  target.addEventListener(type, (event) => listener(/** @type {CustomEvent} */ (event).detail));
}

export class Emitter extends EventTarget {
  /**
   * @param {string} type
   * @param {unknown} [detail]
   */
  emit(type, detail) {
    this.dispatchEvent(new CustomEvent(type, { detail }));
  }
}
