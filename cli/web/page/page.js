// Draws page.json. Whatever came from a server enters the page as a text node, never as markup.
"use strict";

const REFRESH_MS = 1000;
const PATIENCE_MS = 5000;
const UNKNOWN = "unknown";
const PHASES = ["connecting", "snapshot", "catching-up", "in-sync", "done"];
const VERDICTS = ["error", "stalled", "behind", "unknown", "syncing", "ok", "none"];
const TONES = {
  "in-sync": "good", done: "good", ok: "good", none: "",
  failed: "bad", error: "bad", stalled: "bad", behind: "bad",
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

// `columns` are [title, classes, cell of a row, and perhaps the tone of a row].
function table(columns, rows) {
  const head = html("tr", "", columns.map(([title, classes]) => html("th", classes, title)));
  const body = rows.map((row) =>
    html("tr", "", columns.map(([, classes, cell, tone]) => html("td", tone ? tone(row) : classes, cell(row)))));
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

function snapshotProgress({ target, shards }) {
  const done = sum(shards, target ? "snapshot_loaded_bytes" : "snapshot_received_bytes");
  if (!shards.length || shards.some((shard) => !shard.snapshot_total_bytes)) return [0, bytes(done)];
  const part = Math.min(1, done / sum(shards, "snapshot_total_bytes"));
  return [part, `${Math.floor(part * 100)}% of ${bytes(sum(shards, "snapshot_total_bytes"))}`];
}

function phases(status) {
  const reached = PHASES.indexOf(status.state);
  const steps = PHASES.slice(0, status.target ? undefined : -1).map((phase, index) => {
    const loading = phase === "snapshot" && index === reached;
    const [part, detail] = loading ? snapshotProgress(status) : [index <= reached ? 1 : 0];
    const done = html("div", "");
    done.style.width = `${part * 100}%`;
    const step = html("li", "", html("div", "bar", done), detail ? `${phase}: ${detail}` : phase);
    if (index === reached) step.setAttribute("aria-current", "step");
    return step;
  });
  return html("section", "card", html("ol", "phases", steps));
}

function verifyTile(last, now) {
  if (!last) return tile("Last verify", "none", "run keyferry verify");
  const note = `${last.complete ? "full" : "partial"}, ${duration(Math.max(0, now - last.finished_unix_ms))} ago`;
  return last.equal ? tile("Last verify", "equal", note, "good")
    : tile("Last verify", `${count(last.differences)} differ`, note, "bad");
}

function drawSidecar({ status, history, cutover, now_unix_ms: now }) {
  const { shards, target } = status;
  const catchUp = Math.max(0, ...shards.map((shard) => shard.catch_up_ms ?? 0));
  const lagNote = bytes(status.lag_bytes) + (catchUp ? `, gone in ${duration(catchUp)}` : "");
  const columns = [
    ["Shard", "", (shard) => shard.source ?? ""],
    ["State", "", (shard) => shard.state, (shard) => toneOf(shard.state)],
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
    parts: [
      banner(cutover.safe ? "good" : toneOf(target && status.state === "in-sync" ? "" : status.state), cutover.line),
      status.error ? banner("minor bad", status.error) : null,
      ...status.warnings.map((warning) => banner("minor warn", warning)),
      phases(status),
      html("div", "tiles",
        tile("Lag", duration(status.lag_ms), status.lag_bytes == null ? "" : lagNote),
        tile("Keys on the source", count(status.source_keys), ""),
        target ? tile("Keys on the target", count(status.target_keys), "") : null,
        target ? verifyTile(status.last_verify, now) : null,
        tile("On disk", bytes(sum(shards, "disk_bytes")), "AOF and ledger")),
      html("div", "charts",
        chart("Lag", history, 1, seconds, 0.1),
        chart("Bytes a second", history, 2, bytes, 1024, 1024),
        target ? chart("Keys and commands a second", history, 3, compact, 10) : null),
      table(columns, shards),
    ],
  };
}

// A fleet

function fleetRows(masters) {
  const rows = masters.flatMap((master) => [
    ...(master.error ? [{ verdict: "error", evidence: master.error }] : []),
    ...(master.error || master.replicas.length ? master.replicas : [{ verdict: "none", evidence: "no replicas" }]),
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
      banner(status.healthy ? "good" : toneOf(rows[0].verdict), status.summary),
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

function draw(state) {
  const { title, subject, parts } = state.view === "fleet" ? drawFleet(state) : drawSidecar(state);
  const scrolled = document.querySelector(".scroll")?.scrollLeft ?? 0;
  document.title = `${title} \u2013 keyferry`;
  byId("subject").textContent = subject;
  byId("main").replaceChildren(...parts.filter(Boolean));
  document.querySelector(".scroll")?.scrollTo(scrolled, 0);
}

function markStale(stale) {
  document.body.classList.toggle("stale", stale);
  byId("stale").hidden = !stale;
  byId("stale").textContent = stale
    ? `keyferry has not answered since ${lastHeard.toLocaleTimeString()}. Do not act on the figures below.` : "";
}

async function refresh() {
  try {
    const response = await fetch("page.json", { signal: AbortSignal.timeout(PATIENCE_MS) });
    const state = await response.json();
    // Redrawing would undo a selection that is about to be copied.
    const selecting = !getSelection().isCollapsed && Date.now() - lastHeard < PATIENCE_MS;
    if (!selecting) {
      draw(state);
      lastHeard = new Date();
    }
    markStale(false);
  } catch {
    markStale(true);
  }
  setTimeout(refresh, REFRESH_MS);
}

draw(JSON.parse(byId("state").textContent));
setTimeout(refresh, REFRESH_MS);
