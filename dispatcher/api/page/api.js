// Calls to the daemon. The key travels in a header and lasts as long as the tab.

const TIMEOUT_MS = 8000;
const KEY_ITEM = `dispatcher-key:${location.pathname}`; // one proxy may serve several dispatchers

let key = withStorage((storage) => storage.getItem(KEY_ITEM));

export const hasKey = () => Boolean(key);

export function setKey(value) {
  key = value;
  withStorage((storage) => (value ? storage.setItem(KEY_ITEM, value) : storage.removeItem(KEY_ITEM)));
}

function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null; // storage is blocked, so the key lasts until the page is reloaded
  }
}

// Resolves to the response, or to null if the daemon wasn't reached.
export function send(method, path, body, signal = AbortSignal.timeout(TIMEOUT_MS)) {
  const headers = key ? { Authorization: `Bearer ${key}` } : {};
  return fetch(path, { method, headers, body: JSON.stringify(body), cache: "no-store", signal }).catch(() => null);
}

// Resolves to {status, body, error}. The status is 0 if the daemon wasn't reached, or a proxy answered for it.
export async function outcome(response) {
  const body = await response?.json().catch(() => null);
  if (body && response.ok) return { status: response.status, body, error: "" };
  if (body?.error?.code) return { status: response.status, body, error: `The daemon refused: ${body.error.message}.` };
  return { status: 0, body: null, error: "The daemon isn't answering." };
}

export const call = async (method, path, body) => outcome(await send(method, path, body));

export const get = (path) => call("GET", path);
