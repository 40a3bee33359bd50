// Draws the screens that eegdl sends, and sends back the keys and the moment at which each cue appeared.
// Names come from users and streams, so they only ever enter the page as text.
"use strict";

// SVG paths.
const CROSS = "M-4-30H4V-4H30V4H4V30H-4V4H-30V-4H-4Z";
const STATE_SHAPES = {
  good: "M-1 0A1 1 0 1 0 1 0A1 1 0 1 0-1 0",
  noisy: "M0-1.4L1.4 1.1H-1.4Z",
  flat: "M-1.3-.8L-.8-1.3L0-.5L.8-1.3L1.3-.8L.5 0L1.3.8L.8 1.3L0 .5L-.8 1.3L-1.3.8L-.5 0Z",
};
const LETTERS = { go: " ", pause: "p", spoil: "x", stop: "q", more: "+", less: "-" };
const SAME_KEYS = { "=": "+" }; // so that + needs no Shift
const TRACE_MICROVOLTS = [50, 100, 200, 500]; // from a trace's middle to its neighbour's
const MOST_TRACES = 20;
const HEAD_RADIUS = 100; // in the units of the head's SVG, as are the next three
const GRID_WIDTH = 140;
const SMALLEST_MARK = 3.6;
const LARGEST_MARK = 6.5;
const LONG_NAME = 20; // letters, beyond which a cue's name is set smaller
const KINDS_IN_A_RUN = ["rest", "cross", "cue", "blank", "idle"];
const METER_LENGTH = 1.5; // in thresholds
const CLOCK_INTERVAL = 250; // milliseconds between readings of this page's clock
const TAKEN_OVER = 4000; // the code with which eegdl closes the socket when another tab opens

const socket = new WebSocket(`ws://${location.host}${location.pathname}socket`);
let shownScreen = null;
let audio = null;
let wakeLock = null;

const byId = (id) => document.getElementById(id);
const clamp = (value, least, most) => Math.max(least, Math.min(most, value));

// Every message carries this page's clock, in seconds, and whether the page is hidden.
function send(message = {}) {
  if (socket.readyState !== WebSocket.OPEN) return;
  socket.send(JSON.stringify({ now: performance.now() / 1000, hidden: document.hidden, ...message }));
}

function press(letter) {
  audio ??= new AudioContext(); // a browser allows sound only after a key or a click
  send({ key: letter });
}

// Nobody touches a key during a run, so the screen would dim. A browser ends the lock whenever the page is hidden.
async function keepScreenAwake() {
  const isWanted = !document.hidden && socket.readyState === WebSocket.OPEN;
  try {
    await wakeLock?.release();
    wakeLock = isWanted ? await navigator.wakeLock?.request("screen") : null;
  } catch {
    wakeLock = null; // it is refused, as on a low battery
  }
}

function beep() {
  if (!audio) return;
  const tone = new OscillatorNode(audio, { frequency: 660 });
  const volume = new GainNode(audio, { gain: 0.1 });
  volume.gain.setTargetAtTime(0, audio.currentTime + 0.06, 0.02);
  tone.connect(volume).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.2);
}

function element(tag, text) {
  const node = document.createElement(tag);
  node.textContent = text;
  return node;
}

function paragraph(text) {
  return element("p", text);
}

function svgElement(tag, attributes) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

// Gives an element one child for each item, unless it has these already.
// Rebuilding what has not changed would lose a click, and make a screen reader repeat it.
function setChildren(id, items, makeChild) {
  const parent = byId(id);
  const content = JSON.stringify(items);
  if (parent.dataset.content === content) return;
  parent.dataset.content = content;
  parent.replaceChildren(...items.map((item) => makeChild(item)));
}

function keyButton([key, action]) {
  const button = element("button", action);
  const keyName = key === "go" ? "Space" : LETTERS[key].toUpperCase();
  button.prepend(element("kbd", keyName));
  button.onclick = () => press(LETTERS[key]);
  return button;
}

// A mark is an electrode's name and state, with its x and y in the head's SVG.
function marksOnHead(electrodes) {
  return electrodes.map(({ name, state, place }) => {
    const [right, front] = place;
    return { name, state, x: HEAD_RADIUS * right, y: -HEAD_RADIUS * front };
  });
}

function marksInGrid(electrodes) {
  const columns = Math.ceil(Math.sqrt(electrodes.length));
  const centreOf = (cell) => ((cell + 0.5) / columns - 0.5) * GRID_WIDTH;
  return electrodes.map(({ name, state }, index) => {
    const column = index % columns;
    const row = Math.floor(index / columns);
    return { name, state, x: centreOf(column), y: centreOf(row) };
  });
}

// Marks shrink with the distance between the two nearest.
function markSize(marks) {
  let nearest = Infinity;
  marks.forEach((mark, index) => {
    for (const other of marks.slice(0, index)) {
      nearest = Math.min(nearest, Math.hypot(other.x - mark.x, other.y - mark.y));
    }
  });
  return clamp(nearest / 4.2, SMALLEST_MARK, LARGEST_MARK);
}

function markElement({ name, state, x, y }, size) {
  const shape = svgElement("path", { d: STATE_SHAPES[state], transform: `scale(${0.8 * size})` });
  const label = svgElement("text", { y: 2.5 * size, "font-size": 1.7 * size });
  label.textContent = name;
  const group = svgElement("g", { class: state, transform: `translate(${x} ${y})` });
  group.append(shape, label);
  return group;
}

// If no electrode's name tells its place, all stand in a grid, without the head's outline.
function drawHead(electrodes) {
  const placed = electrodes.filter((electrode) => electrode.place);
  const hasPlaces = placed.length > 0;
  const marks = hasPlaces ? marksOnHead(placed) : marksInGrid(electrodes);
  const size = markSize(marks);
  for (const line of byId("head").querySelectorAll(".outline")) line.toggleAttribute("hidden", !hasPlaces);
  setChildren("electrodes", marks, (mark) => markElement(mark, size));
}

// Failed electrodes come first, and then those nearest the vertex.
function traceRank({ state, place }) {
  if (state !== "good") return -1;
  const [right, front] = place ?? [1, 1];
  return Math.hypot(right, front);
}

// Returns the electrodes whose traces are shown, in their own order. A dense cap has too many for all.
function chooseTraces(electrodes) {
  const ranked = [...electrodes].sort((a, b) => traceRank(a) - traceRank(b));
  const chosen = ranked.slice(0, MOST_TRACES);
  return electrodes.filter((electrode) => chosen.includes(electrode));
}

// Returns the smallest scale, in µV, that holds nine tenths of the good electrodes' samples in half a row.
function traceScale(electrodes) {
  const good = electrodes.filter((electrode) => electrode.state === "good");
  const amplitudes = good.flatMap((electrode) => electrode.trace.map(Math.abs));
  amplitudes.sort((a, b) => a - b);
  const percentile90 = amplitudes[Math.floor(0.9 * amplitudes.length)] ?? 0;
  return TRACE_MICROVOLTS.find((scale) => scale >= 2 * percentile90) ?? TRACE_MICROVOLTS.at(-1);
}

// Each row holds an electrode's name, its state and its trace. Lengths are in the device's pixels.
function drawTraces(electrodes) {
  const canvas = byId("traces");
  const width = canvas.clientWidth * devicePixelRatio;
  canvas.width = width;
  const height = canvas.clientHeight * devicePixelRatio;
  canvas.height = height;

  const style = getComputedStyle(document.body);
  const rowHeight = height / (electrodes.length + 2);
  const fontSize = Math.min(0.85 * rowHeight, 0.8 * parseFloat(style.fontSize) * devicePixelRatio);
  const nameWidth = 3.3 * fontSize;
  const stateLeft = 3.7 * fontSize;
  const traceLeft = 7 * fontSize;
  const scale = traceScale(electrodes);

  const pen = canvas.getContext("2d");
  pen.font = `${fontSize}px system-ui, sans-serif`;
  pen.textBaseline = "middle";
  pen.lineWidth = devicePixelRatio;
  electrodes.forEach(({ name, state, trace }, row) => {
    const middle = (row + 1) * rowHeight;
    const colour = style.getPropertyValue(state === "good" ? "--quiet" : "--bad");
    pen.fillStyle = colour;
    pen.strokeStyle = colour;
    pen.fillText(name, 0, middle, nameWidth);
    pen.fillText(state, stateLeft, middle);
    pen.beginPath();
    trace.forEach((microvolts, index) => {
      const x = traceLeft + (index / trace.length) * (width - traceLeft);
      const y = middle - clamp(microvolts / scale, -1, 1) * rowHeight;
      pen.lineTo(x, y);
    });
    pen.stroke();
  });
  pen.fillStyle = style.getPropertyValue("--quiet");
  pen.fillText(`${scale} µV between rows`, traceLeft, height - fontSize / 2);
}

// A break shows only the advice, without the head and the traces.
function drawCheck({ kind, check }) {
  const showsElectrodes = Boolean(check) && kind !== "break";
  byId("check").hidden = !showsElectrodes;
  const advice = check?.advice ?? [];
  const areAllGood = Boolean(check) && advice.length === 0;
  setChildren("advice", areAllGood ? ["All electrodes are good."] : advice, paragraph);
  byId("advice").classList.toggle("good", areAllGood);
  if (!showsElectrodes) return;
  drawHead(check.electrodes);
  drawTraces(chooseTraces(check.electrodes));
}

function meterElement(command) {
  const meter = document.createElement("div");
  meter.className = "meter";
  meter.append(element("span", command), document.createElement("div"));
  return meter;
}

function drawMeters(meters) {
  setChildren("meters", meters.map((meter) => meter.command), meterElement);
  meters.forEach(({ level }, index) => {
    byId("meters").children[index].lastChild.style.width = `${100 * clamp(level / METER_LENGTH, 0, 1)}%`;
  });
}

function drawTrial({ kind, title, cue, bar, control }) {
  byId("trial").hidden = !cue && kind !== "cross" && kind !== "idle";
  byId("trial").classList.toggle("text", Boolean(cue) && !cue.outline);
  byId("outline").setAttribute("d", cue ? cue.outline : CROSS);
  byId("name").textContent = cue?.name ?? (kind === "idle" ? title : "");
  byId("name").classList.toggle("long", cue?.name.length > LONG_NAME);
  byId("bar").hidden = !bar;
  byId("verdict").textContent = bar?.verdict ?? control?.event ?? "";
  byId("fault").textContent = control?.fault ?? "";
  drawMeters(control?.meters ?? []);
  if (!bar) return;
  byId("level").style.width = `${100 * bar.probability}%`;
  byId("chance").style.width = `${100 * bar.chance}%`;
}

// The first frame paints the cue, and it reaches the screen as the second begins.
function reportDrawing(cueNumber) {
  const onSecondFrame = (milliseconds) => send({ drawn: cueNumber, at: milliseconds / 1000 });
  requestAnimationFrame(() => requestAnimationFrame(onSecondFrame));
}

// A screen has the fields of `Screen` in base.py.
function draw(screen) {
  document.body.dataset.kind = screen.kind;
  document.body.classList.toggle("running", KINDS_IN_A_RUN.includes(screen.kind));
  byId("status").textContent = screen.status;
  byId("simulated").hidden = !screen.is_simulated;
  byId("title").textContent = screen.title;
  byId("countdown").textContent = screen.countdown;
  setChildren("lines", screen.lines, paragraph);
  setChildren("keys", screen.keys, keyButton);
  drawCheck(screen);
  drawTrial(screen);
  if (screen.cue && screen.cue_number !== shownScreen?.cue_number) reportDrawing(screen.cue_number);
  if (shownScreen && screen.n_beeps > shownScreen.n_beeps) beep();
  shownScreen = screen;
}

function onSocketClosed(event) {
  keepScreenAwake();
  if (shownScreen?.kind === "done") return;
  let reason = "eegdl has ended. What was recorded is saved; the terminal says more.";
  if (event.code === TAKEN_OVER) reason = "The recording is now shown in another tab.";
  draw({
    kind: "done",
    title: "Not connected",
    lines: [reason],
    keys: [],
    status: "",
    countdown: "",
    is_simulated: shownScreen?.is_simulated,
  });
}

function onShownOrHidden() {
  send();
  keepScreenAwake();
}

function onKeyDown(event) {
  const letter = SAME_KEYS[event.key] ?? event.key.toLowerCase();
  const isShortcut = event.ctrlKey || event.metaKey || event.altKey;
  if (isShortcut || !Object.values(LETTERS).includes(letter)) return;
  event.preventDefault();
  if (!event.repeat) press(letter);
}

socket.onopen = onShownOrHidden;
socket.onmessage = (event) => draw(JSON.parse(event.data));
socket.onclose = onSocketClosed;
setInterval(send, CLOCK_INTERVAL);
document.addEventListener("visibilitychange", onShownOrHidden);
document.addEventListener("keydown", onKeyDown);
