// Calls to the panel's server, which passes them on to the daemon.

const STATE_PATIENCE_MS = 10_000;

/** `kind` is the daemon's, or "refused" or "no-panel" if the call did not get that far. */
export class Failure extends Error {
  constructor({ kind, message }) {
    super(message);
    this.kind = kind;
  }

  get isLostConnection() {
    return ["unreachable", "refused", "no-panel"].includes(this.kind);
  }
}

export async function call(method, params = {}) {
  let reply;
  try {
    const response = await fetch(`/${method}`, {
      method: "POST",
      headers: { Authorization: `Bearer ${location.hash.slice(1)}` },
      body: JSON.stringify(params),
      signal: method === "state" ? AbortSignal.timeout(STATE_PATIENCE_MS) : null,
    });
    reply = await response.json();
  } catch {
    const message = "Run `dmctl panel` again, and open the address that it prints.";
    throw new Failure({ kind: "no-panel", message });
  }
  if (reply.error) throw new Failure(reply.error);
  return reply.result;
}

export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Runs one task at a time. Of those that arrive meanwhile, only the last is kept. */
export class Latest {
  busy = false;
  #next = null;
  #done = Promise.resolve();

  run(task) {
    this.#next = task;
    if (!this.busy) this.#done = this.#drain();
  }

  /** Forget the task that waits. Resolves once the one under way has ended. */
  drop() {
    this.#next = null;
    return this.#done;
  }

  async #drain() {
    this.busy = true;
    try {
      while (this.#next) {
        const task = this.#next;
        this.#next = null;
        await task();
      }
    } finally {
      this.busy = false;
    }
  }
}
