// Draws page.json. Whatever came from a server enters the page as a text node, never as markup.
"use strict";

const REFRESH_MS = 1000;
const PATIENCE_MS = 5000;
const UNKNOWN = "unknown";
const PHASES = ["connecting", "snapshot", "catching-up", "in-sync", "done"];
const VERDICTS = ["error", "too-few", "stalled", "behind", "unknown", "syncing", "ok", "none"];
const TONES = {
  "in-sync": "good", done: "good", ok: "good", serving: "good", none: "", silent: "bad", refusing: "bad",
  failed: "bad", error: "bad", "too-few": "bad", stalled: "bad", behind: "bad",
};
const toneOf = (word) => TONES[word] ?? "warn";

// Figures

const known = (format) => (value) => (value == null ? UNKNOWN : format(value));
const short = (value) => String(Number(value.toPrecision(3)));
const count = known((value) => Math.round(value).toLocaleString("en-US"));
const scaled = (step, units) => known((value) => {
  let unit = 0;
  for (; value >= 999.5 && unit < units.length - 1; unit++) value /= step;
  return short(value) + units[unit];
});
const bytes = scaled(1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
const compact = scaled(1000, ["", " k", " M", " G"]);
const duration = known((ms) => {
  if (ms < 1000) return `${short(ms)} ms`;
  if (ms < 100e3) return `${short(ms / 1e3)} s`;
  return ms < 6000e3 ? `${short(ms / 60e3)} min` : `${short(ms / 3600e3)} h`;
});
const seconds = known((value) => duration(value * 1000));
const gap = (ahead, behind) => (ahead == null || behind == null ? null : Math.max(0, ahead - behind));
const sum = (items, field) => items.reduce((total, item) => total + item[field], 0);

// Parts

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child != null));
  return node;
}
const html = (tag, classes, ...children) => fill(document.createElement(tag), { class: classes }, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const banner = (tone, text) => html("p", `banner ${tone}`, text);
const tile = (title, figure, note, tone = "") =>
  html("section", "card", html("h2", "", title), html("div", `figure ${tone}`, figure), html("div", "note", note));

// `columns` are [title, classes, cell of a row, and perhaps the tone of a row]. On a narrow screen
// each cell shows its own title.
function table(columns, rows) {
  const head = html("tr", "", columns.map(([title, classes]) => html("th", classes, title)));
  const body = rows.map((row) => html("tr", "", columns.map(([title, classes, cell, tone]) =>
    fill(html("td", tone ? tone(row) : classes, cell(row)), { "data-title": title }, []))));
  return html("section", "card scroll", html("table", "", html("thead", "", head), html("tbody", "", body)));
}

// The first of 1, 2, 4, 10, 20, 40... times `least` that holds `value`; half of each is round too.
function ceiling(value, least, step) {
  for (let unit = least; ; unit *= step) {
    const factor = [1, 2, 4, 10, 20, 40, 100, 200, 400].find((each) => each * unit >= value);
    if (factor) return factor * unit;
  }
}

// One column of the history. The curve breaks where the figure was unknown.
function chart(title, history, column, format, least, step = 1000) {
  const [width, height, left, top, bottom] = [360, 140, 58, 8, 120];
  const end = history.at(-1)?.[0] ?? 0;
  const span = Math.max(10e3, end - (history[0]?.[0] ?? 0));
  const most = ceiling(Math.max(least, ...history.map((point) => point[column] ?? 0)), step === 1024 ? 1 : least, step);
  const x = (time) => (width - 2 - ((end - time) / span) * (width - 2 - left)).toFixed(1);
  const y = (value) => (bottom - (value / most) * (bottom - top)).toFixed(1);
  const runs = [[]];
  for (const point of history) point[column] == null ? runs.push([]) : runs.at(-1).push(point);
  const curves = runs.filter((run) => run.length).flatMap((run) => {
    const line = [run[0], ...run].map((point) => `${x(point[0])},${y(point[column])}`).join(" ");
    const area = `${x(run[0][0])},${bottom} ${line} ${x(run.at(-1)[0])},${bottom}`;
    return [svg("polygon", { class: "area", points: area }), svg("polyline", { class: "curve", points: line })];
  });
  const grid = [0, most / 2, most].flatMap((value) => [
    svg("line", { class: "grid", x1: left, x2: width, y1: y(value), y2: y(value) }),
    svg("text", { x: left - 6, y: y(value), dy: 4, "text-anchor": "end" }, value ? format(value) : "0"),
  ]);
  const label = `${title}: ${format(history.at(-1)?.[column])}`;
  return html("section", "card", html("h2", "", label),
    svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label }, grid, curves,
      svg("text", { x: left, y: height - 3 }, `${duration(span)} ago`),
      svg("text", { x: width, y: height - 3, "text-anchor": "end" }, "now")));
}

// A migration or a proxy

// A diskless source does not tell the size in advance, so then the keys are counted.
function snapshotProgress({ target, shards, source_keys: keys }, history) {
  const received = sum(shards, target ? "snapshot_loaded_bytes" : "snapshot_received_bytes");
  const sized = shards.length && shards.every((shard) => shard.snapshot_total_bytes);
  if (!sized && !(target && keys)) return [0, bytes(received)];
  const [done, total, column, whole] = sized
    ? [received, sum(shards, "snapshot_total_bytes"), 2, bytes]
    : [sum(shards, "snapshot_loaded_keys"), keys, 3, (value) => `${count(value)} keys`];
  const part = Math.min(1, done / total);
  const rates = history.slice(-5).map((point) => point[column] ?? 0);
  const rate = rates.reduce((a, b) => a + b, 0) / rates.length;
  const left = rate > 0 && part < 1 ? `, ${seconds((total - done) / rate)} left` : "";
  return [part, `${Math.floor(part * 100)}% of ${whole(total)}${left}`];
}

function phases(status, history) {
  const reached = PHASES.indexOf(status.state);
  const steps = PHASES.slice(0, status.target ? undefined : -1).map((phase, index) => {
    const loading = phase === "snapshot" && index === reached;
    const [part, detail] = loading ? snapshotProgress(status, history) : [index <= reached ? 1 : 0];
    const done = html("div", "");
    done.style.width = `${part * 100}%`;
    const step = html("li", "", html("div", "bar", done), detail ? `${phase}: ${detail}` : phase);
    if (index === reached) step.setAttribute("aria-current", "step");
    return step;
  });
  return html("section", "card", html("ol", "phases", steps));
}

const FENCES = { up: ["up", "good"], down: ["not known to be up", "bad"], none: ["none", "warn"] };

function switchTiles({ direction, source, idle_side: idle }) {
  if (!idle) return [];
  const [fence, tone] = FENCES[idle.fence];
  const clients = idle.clients ? `, which still has ${count(idle.clients)} of the clients` : "";
  return [tile("Direction", direction, `${source} is serving`), tile("Fence", fence, `on ${idle.address}${clients}`, tone)];
}

function directTile({ direct_clients: direct }) {
  if (!direct) return null;
  return tile("Clients without a gateway", count(direct.count), direct.unknown ?? direct.first.join(", "), direct.count === 0 ? "good" : "warn");
}

const gatewayTable = ({ gateways }) => (!gateways.length ? null : table([
  ["Gateway", "", (gateway) => gateway.name],
  ["State", "", (gateway) => gateway.state, (gateway) => toneOf(gateway.state)],
  ["Side", "", (gateway) => gateway.serving ?? ""],
  ["Clients", "number", (gateway) => count(gateway.clients)],
  ["Not moved", "number", (gateway) => count(gateway.clients_closed)],
  ["Last hold", "number", (gateway) => (gateway.last_hold_ms == null ? "" : duration(gateway.last_hold_ms))],
], gateways));

const hasEnded = ({ state, pairs }) =>
  (pairs.length ? pairs : [{ state }]).every((each) => each.state === "done" || each.state === "failed");

// They are one part, so that one more or less does not shift the parts below.
function headlines({ status, cutover }) {
  const unsafe = status.error && status.state !== "connecting" ? "bad" : "warn";
  const proxy = !status.target && !status.of_pairs;
  return html("div", "banners",
    banner(`headline ${cutover.safe ? "good" : proxy && !status.error ? toneOf(status.state) : unsafe}`, cutover.line),
    status.error && !cutover.line.includes(status.error) ? banner("minor bad", status.error) : null,
    ...status.warnings.map((warning) => banner("minor warn", warning)));
}

const charts = (history, writes) => html("div", "charts",
  chart("Lag", history, 1, seconds, 0.1),
  chart("Bytes a second", history, 2, bytes, 1024, 1024),
  writes ? chart("Keys and commands a second", history, 3, compact, 10) : null);

function verifyTile(last, now) {
  if (!last) return tile("Last verify", "none", "run keyferry verify");
  const note = `${last.complete ? "full" : "partial"}, ${duration(Math.max(0, now - last.finished_unix_ms))} ago`;
  return last.equal ? tile("Last verify", "equal", note, "good")
    : tile("Last verify", `${count(last.differences)} differ`, note, "bad");
}

function drawSidecar(state) {
  const { status, history, now_unix_ms: now } = state;
  const { shards, target } = status;
  const catchUp = Math.max(0, ...shards.map((shard) => shard.catch_up_ms ?? 0));
  const lagNote = bytes(status.lag_bytes) + (catchUp ? `, gone in ${duration(catchUp)}` : "");
  const columns = [
    ["Shard", "", (shard) => shard.source ?? ""],
    ["State", "", (shard) => (shard.awaits_turn ? "waiting its turn" : shard.state), (shard) => toneOf(shard.state)],
    ["Link", "", (shard) => shard.protocol?.toUpperCase() ?? ""],
    ["Source offset", "number", (shard) => count(shard.source_offset)],
    ["To receive", "number", (shard) => bytes(gap(shard.source_offset, shard.received_offset))],
    target && ["To apply", "number", (shard) => bytes(gap(shard.received_offset, shard.applied_offset))],
    ["Lag", "number", (shard) => duration(shard.lag_ms)],
    ["Full syncs", "number", (shard) => count(shard.full_syncs)],
    shards.some((shard) => shard.error) && ["Obstacle", "prose", (shard) => shard.error ?? ""],
  ].filter(Boolean);
  return {
    title: status.state,
    subject: target ? `${status.source} \u2192 ${target}` : `proxy of ${status.source ?? "its source"}`,
    ended: hasEnded(status),
    parts: [
      headlines(state),
      phases(status, history),
      html("div", "tiles",
        ...switchTiles(status),
        directTile(status),
        tile("Lag", duration(status.lag_ms), status.lag_bytes == null ? "" : lagNote),
        tile("Keys on the source", count(status.source_keys), ""),
        target ? tile("Keys on the target", count(status.target_keys), "") : null,
        target ? verifyTile(status.last_verify, now) : null,
        tile("On disk", bytes(sum(shards, "disk_bytes")), "AOF and ledger")),
      charts(history, target),
      table(columns, shards),
      gatewayTable(status),
    ],
  };
}

// A table of pairs

function drawPairs(state) {
  const { status, history } = state;
  const { pairs } = status;
  const inState = (name) => pairs.filter((pair) => pair.state === name).length;
  const verified = (last) => (!last ? "" : last.equal ? "equal" : `${count(last.differences)} differ`);
  return {
    title: `${inState("in-sync")} of ${pairs.length} in sync`,
    subject: `${count(pairs.length)} pairs`,
    ended: hasEnded(status),
    parts: [
      headlines(state),
      html("div", "tiles",
        ["failed", ...PHASES].filter(inState).map((name) => tile(name, count(inState(name)), "", toneOf(name))),
        tile("Switched", count(pairs.filter((pair) => pair.direction === "reverse").length), ""),
        tile("Worst lag", duration(status.lag_ms), "")),
      charts(history, true),
      table([
        ["Pair", "", (pair) => pair.name],
        ["State", "", (pair) => pair.state, (pair) => toneOf(pair.state)],
        ["Source", "", (pair) => pair.source],
        ["Target", "", (pair) => pair.target],
        ["Direction", "", (pair) => pair.direction],
        ["Fence", "", (pair) => FENCES[pair.idle_side?.fence]?.[0], (pair) => FENCES[pair.idle_side?.fence]?.[1] ?? ""],
        ["Lag", "number", (pair) => duration(pair.lag_ms)],
        ["Keys", "number", (pair) => count(pair.target_keys)],
        ["Verified", "", (pair) => verified(pair.last_verify)],
        ["Obstacle", "prose", (pair) => pair.error ?? pair.warnings[0]],
      ], pairs),
    ],
  };
}

// The replicas that `lag` watches

function fleetRows(masters) {
  const rows = masters.flatMap((master) => [
    ...(master.error ? [{ verdict: "error", evidence: master.error }] : []),
    ...(master.missing_replicas ? [{ verdict: "too-few", evidence: `it lacks ${master.missing_replicas} of its replicas` }] : []),
    ...(master.error || master.missing_replicas || master.replicas.length ? master.replicas : [{ verdict: "none", evidence: "no replicas" }]),
  ].map((row) => ({ ...row, master: master.address })));
  const rank = (row) => VERDICTS.indexOf(row.verdict);
  return rows.sort((a, b) => rank(a) - rank(b) || (b.lag_bytes ?? 0) - (a.lag_bytes ?? 0));
}

function drawFleet({ status, history }) {
  if (!status) return { title: "lag", subject: "lag", parts: [banner("warn", "The first survey has not ended.")] };
  const rows = fleetRows(status.masters);
  const ofReplica = (cell) => (row) => (row.address ? cell(row) : "");
  const marks = { "at-least": "> ", estimated: "~ " };
  return {
    title: status.summary,
    subject: `lag, surveyed at ${new Date(status.finished_unix_ms).toLocaleTimeString()} in ${duration(status.took_ms)}`,
    parts: [
      banner(`headline ${status.healthy ? "good" : toneOf(rows[0].verdict)}`, status.summary),
      html("div", "charts",
        chart("Worst lag", history, 1, seconds, 0.1),
        chart("Replicas not ok", history, 2, count, 2),
        chart("Masters unreachable", history, 3, count, 2)),
      table([
        ["Verdict", "", (row) => row.verdict, (row) => toneOf(row.verdict)],
        ["Master", "", (row) => row.master],
        ["Replica", "", (row) => row.address],
        ["ACKs", "", ofReplica((row) => known((acks) => (acks ? "yes" : "no"))(row.acks))],
        ["Lag", "number", ofReplica((row) => (marks[row.lag_basis] ?? "") + duration(row.lag_ms))],
        ["Bytes", "number", ofReplica((row) => bytes(row.lag_bytes))],
        ["Evidence", "prose", (row) => [row.evidence, row.advice ? html("div", "note", row.advice) : null]],
      ], rows),
    ],
  };
}

// The loop

const byId = (id) => document.getElementById(id);
let lastHeard = new Date();
let ended = false;

// Changes only what differs, so that scrolling, focus and a selection survive a redraw.
function patch(parent, wanted) {
  wanted.forEach((fresh, index) => {
    const node = parent.childNodes[index];
    if (!node) return parent.append(fresh);
    if (node.nodeName !== fresh.nodeName) return node.replaceWith(fresh);
    if (node.nodeType === Node.TEXT_NODE) return node.data === fresh.data || (node.data = fresh.data);
    for (const name of new Set([...node.getAttributeNames(), ...fresh.getAttributeNames()])) {
      const value = fresh.getAttribute(name);
      if (value === node.getAttribute(name)) continue;
      // The content policy refuses a style as an attribute.
      if (name === "style") node.style.cssText = fresh.style.cssText;
      else if (value === null) node.removeAttribute(name);
      else node.setAttribute(name, value);
    }
    patch(node, [...fresh.childNodes]);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function draw(state) {
  const drawn = state.view === "fleet" ? drawFleet(state) : state.status.of_pairs ? drawPairs(state) : drawSidecar(state);
  document.title = `${drawn.title} \u2013 keyferry`;
  ended = Boolean(drawn.ended);
  patch(byId("subject"), [document.createTextNode(drawn.subject)]);
  patch(byId("main"), drawn.parts.filter(Boolean));
}

// A process that has told how it ended has not crashed, and what it told still holds.
function markSilent(silent) {
  const since = lastHeard.toLocaleTimeString();
  const text = ended ? `keyferry exited at ${since}.` : `keyferry has not answered since ${since}. Do not act on the figures below.`;
  document.body.classList.toggle("stale", silent && !ended);
  byId("stale").hidden = !silent;
  byId("stale").className = ended ? "banner minor" : "banner bad";
  patch(byId("stale"), silent ? [document.createTextNode(text)] : []);
}

async function refresh() {
  try {
    const response = await fetch("page.json", { signal: AbortSignal.timeout(PATIENCE_MS) });
    draw(await response.json());
    lastHeard = new Date();
    markSilent(false);
  } catch {
    markSilent(true);
  }
  setTimeout(refresh, REFRESH_MS);
}

draw(JSON.parse(byId("state").textContent));
setTimeout(refresh, REFRESH_MS);
