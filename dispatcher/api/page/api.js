// Calls to the daemon. The key travels in a header and lasts as long as the tab.

const TIMEOUT_MS = 5000;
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

// Resolves to {status, body}. The status is 0 if the daemon wasn't reached, or a proxy answered for it.
export async function get(path) {
  const headers = key ? { Authorization: `Bearer ${key}` } : {};
  try {
    const response = await fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
    const body = await response.json();
    if (response.ok || body.error.code) return { status: response.status, body };
  } catch {
    // reported below
  }
  return { status: 0, body: null };
}
