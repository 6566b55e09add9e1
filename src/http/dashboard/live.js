// Keeps a page up to date. It fetches the page again and changes only what differs, so the reader's
// scroll position, focus, typing and open sections stay as they are.

const SHORTEST_PAUSE = 4000;
/** A page that is slow to make is fetched less often, so that an open tab stays cheap. */
const PAUSE_PER_FETCH = 20;
/** The reader changes these, and the server knows nothing of that. */
const READERS_OWN = ["open", "value", "checked", "selected"];

const button = /** @type {HTMLButtonElement} */ (document.querySelector("#live"));
let paused = false;

/** @type {(node: Node) => string} */
const idOf = (node) => (node instanceof Element ? (node.getAttribute("id") ?? "") : "");

/** @type {(old: Node, fresh: Node) => void} */
function update(old, fresh) {
  if (!(old instanceof Element && fresh instanceof Element)) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  const isTyped = old.matches("input:not([type=hidden]), textarea, select");
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (value === old.getAttribute(name) || ((isTyped || name === "open") && READERS_OWN.includes(name))) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  if (!isTyped) updateChildren(old, fresh);
}

/**
 * A row has an id, so that it keeps its own buttons and its half-written note when others come and go.
 * @type {(old: Element, fresh: Element) => void}
 */
function updateChildren(old, fresh) {
  /** @type {(node: Node) => string} */
  const kind = (node) => `${node.nodeName} ${idOf(node)} ${node instanceof Element ? (node.classList[0] ?? node.getAttribute("value") ?? "") : ""}`;
  const unused = Array.from(old.childNodes);
  const wanted = Array.from(fresh.childNodes).map((child) => {
    const at = unused.findIndex((it) => kind(it) === kind(child));
    if (at < 0) return child;
    const [kept] = unused.splice(at, 1);
    update(kept, child);
    return kept;
  });
  unused.forEach((child) => child.remove());
  wanted.forEach((child, at) => {
    if (old.childNodes[at] !== child) old.insertBefore(child, old.childNodes[at] ?? null);
  });
}

/** @type {(state: "Live" | "Paused" | "Not updating") => void} */
function show(state) {
  button.textContent = state;
  button.dataset.state = state;
  button.title = paused ? "Resume updates" : "Pause updates";
}

/** @type {() => Promise<void>} */
async function refresh() {
  const began = Date.now();
  // Text that is selected is about to be copied.
  if (getSelection()?.type === "Range") show("Paused");
  else if (!paused && !document.hidden) {
    try {
      const answer = await fetch(location.href, { headers: { accept: "text/html" }, redirect: "error", signal: AbortSignal.timeout(30_000) });
      const fresh = new DOMParser().parseFromString(await answer.text(), "text/html").querySelector("main");
      const main = document.querySelector("main");
      if (!answer.ok || !fresh || !main) throw new Error(answer.statusText);
      if (!paused) updateChildren(main, fresh);
      show(paused ? "Paused" : "Live");
    } catch {
      show("Not updating");
    }
  }
  setTimeout(refresh, Math.min(30_000, Math.max(SHORTEST_PAUSE, PAUSE_PER_FETCH * (Date.now() - began))));
}

button.addEventListener("click", () => {
  paused = !paused;
  show(paused ? "Paused" : "Live");
});
button.hidden = false;
show("Live");
setTimeout(refresh, SHORTEST_PAUSE);
