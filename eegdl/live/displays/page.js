// Draws the screens that eegdl sends, and sends back the keys and the moment at which each cue appeared.
// Names come from users and streams, so they only ever enter the page as text.
"use strict";

const CROSS = "M-4-30H4V-4H30V4H4V30H-4V4H-30V-4H-4Z";
const SHAPES = {
  good: "M-1 0A1 1 0 1 0 1 0A1 1 0 1 0-1 0",
  noisy: "M0-1.4L1.4 1.1H-1.4Z",
  flat: "M-1.3-.8L-.8-1.3L0-.5L.8-1.3L1.3-.8L.5 0L1.3.8L.8 1.3L0 .5L-.8 1.3L-1.3.8L-.5 0Z",
};
const LETTERS = { go: " ", pause: "p", spoil: "x", stop: "q" };
const TRACE_MICROVOLTS = [50, 100, 200, 500]; // from a trace's middle to its neighbour's
const MOST_TRACES = 20;
const TAKEN_OVER = 4000;

const socket = new WebSocket(`ws://${location.host}${location.pathname}socket`);
let shown = null;
let sound = null;

const part = (id) => document.getElementById(id);

function send(message = {}) {
  if (socket.readyState !== WebSocket.OPEN) return;
  socket.send(JSON.stringify({ now: performance.now() / 1000, hidden: document.hidden, ...message }));
}

function press(letter) {
  sound ??= new AudioContext(); // a browser allows sound only after a key or a click
  send({ key: letter });
}

function beep() {
  if (!sound) return;
  const tone = new OscillatorNode(sound, { frequency: 660 });
  const volume = new GainNode(sound, { gain: 0.1 });
  volume.gain.setTargetAtTime(0, sound.currentTime + 0.06, 0.02);
  tone.connect(volume).connect(sound.destination);
  tone.start();
  tone.stop(sound.currentTime + 0.2);
}

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function svgElement(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

// Rebuilding what has not changed would lose a click, and make a screen reader repeat it.
function fill(id, items, make) {
  const content = JSON.stringify(items);
  if (part(id).dataset.content === content) return;
  part(id).dataset.content = content;
  part(id).replaceChildren(...items.map(make));
}

function keyButton([key, action]) {
  const button = element("button", action);
  button.prepend(element("kbd", key === "go" ? "Space" : LETTERS[key].toUpperCase()));
  button.onclick = () => press(LETTERS[key]);
  return button;
}

function drawHead(electrodes) {
  const placed = electrodes.filter((electrode) => electrode.place);
  // Electrodes whose names tell no place stand in rows.
  const columns = Math.ceil(Math.sqrt(electrodes.length));
  const inRows = (index) => [(index % columns) + 0.5, Math.floor(index / columns) + 0.5].map((at) => (at / columns - 0.5) * 140);
  const marks = placed.length
    ? placed.map(({ name, state, place }) => [name, state, 100 * place[0], -100 * place[1]])
    : electrodes.map(({ name, state }, index) => [name, state, ...inRows(index)]);
  const distances = marks.flatMap(([, , x, y], index) => marks.slice(0, index).map((other) => Math.hypot(other[2] - x, other[3] - y)));
  const size = Math.max(3.6, Math.min(6.5, Math.min(...distances) / 4.2));
  part("head").querySelectorAll(".outline").forEach((line) => line.toggleAttribute("hidden", !placed.length));
  fill("electrodes", marks, ([name, state, x, y]) => {
    const mark = svgElement("g", { class: state, transform: `translate(${x} ${y})` });
    const label = svgElement("text", { y: 2.5 * size, "font-size": 1.7 * size });
    label.textContent = name;
    mark.append(svgElement("path", { d: SHAPES[state], transform: `scale(${0.8 * size})` }), label);
    return mark;
  });
}

// Of a dense cap, the failed electrodes are shown, and then those nearest the vertex.
function chooseTraces(electrodes) {
  const rank = ({ state, place }) => (state === "good" ? Math.hypot(...(place ?? [1, 1])) : -1);
  const chosen = [...electrodes].sort((a, b) => rank(a) - rank(b)).slice(0, MOST_TRACES);
  return electrodes.filter((electrode) => chosen.includes(electrode));
}

// The smallest scale that holds nine tenths of the good electrodes' samples in half a row.
function traceScale(electrodes) {
  const sizes = electrodes.flatMap(({ state, trace }) => (state === "good" ? trace.map(Math.abs) : []));
  const usual = sizes.sort((a, b) => a - b)[Math.floor(0.9 * sizes.length)] ?? 0;
  return TRACE_MICROVOLTS.find((scale) => scale >= 2 * usual) ?? TRACE_MICROVOLTS.at(-1);
}

function drawTraces(electrodes) {
  const canvas = part("traces");
  const width = (canvas.width = canvas.clientWidth * devicePixelRatio);
  const height = (canvas.height = canvas.clientHeight * devicePixelRatio);
  const pen = canvas.getContext("2d");
  const style = getComputedStyle(document.body);
  const rowHeight = height / (electrodes.length + 2);
  const letter = Math.min(0.85 * rowHeight, 0.8 * parseFloat(style.fontSize) * devicePixelRatio);
  const left = 7 * letter;
  const scale = traceScale(electrodes);
  pen.font = `${letter}px system-ui, sans-serif`;
  pen.textBaseline = "middle";
  pen.lineWidth = devicePixelRatio;
  electrodes.forEach(({ name, state, trace }, row) => {
    const middle = (row + 1) * rowHeight;
    pen.fillStyle = pen.strokeStyle = style.getPropertyValue(state === "good" ? "--quiet" : "--bad");
    pen.fillText(name, 0, middle, 3.3 * letter);
    pen.fillText(state, 3.7 * letter, middle);
    pen.beginPath();
    trace.forEach((microvolts, index) => {
      const swing = Math.max(-1, Math.min(1, microvolts / scale));
      pen.lineTo(left + (index / trace.length) * (width - left), middle - swing * rowHeight);
    });
    pen.stroke();
  });
  pen.fillStyle = style.getPropertyValue("--quiet");
  pen.fillText(`${scale} µV between rows`, left, height - letter / 2);
}

function drawCheck({ kind, check }) {
  const isWhole = Boolean(check) && kind !== "break";
  part("check").hidden = !isWhole;
  const isGood = Boolean(check) && !check.advice.length;
  fill("advice", isGood ? ["All electrodes are good."] : (check?.advice ?? []), (line) => element("p", line));
  part("advice").classList.toggle("good", isGood);
  if (!isWhole) return;
  drawHead(check.electrodes);
  drawTraces(chooseTraces(check.electrodes));
}

function drawTrial({ kind, cue, bar }) {
  part("trial").hidden = !cue && kind !== "cross";
  part("trial").classList.toggle("text", Boolean(cue) && !cue.outline);
  part("outline").setAttribute("d", cue ? cue.outline : CROSS);
  part("name").textContent = cue?.name ?? "";
  part("name").classList.toggle("long", cue?.name.length > 20);
  part("bar").hidden = !bar;
  part("verdict").textContent = bar?.verdict ?? "";
  if (!bar) return;
  part("level").style.width = `${100 * bar.probability}%`;
  part("chance").style.width = `${100 * bar.chance}%`;
}

// The first frame paints the cue, and it reaches the screen as the second begins.
function reportDrawing(cueNumber) {
  requestAnimationFrame(() => requestAnimationFrame((time) => send({ drawn: cueNumber, at: time / 1000 })));
}

function draw(screen) {
  document.body.dataset.kind = screen.kind;
  document.body.classList.toggle("running", ["rest", "cross", "cue", "blank"].includes(screen.kind));
  part("status").textContent = screen.status;
  part("simulated").hidden = !screen.is_simulated;
  part("title").textContent = screen.title;
  part("countdown").textContent = screen.countdown;
  fill("lines", screen.lines, (line) => element("p", line));
  fill("keys", screen.keys, keyButton);
  drawCheck(screen);
  drawTrial(screen);
  if (screen.cue && screen.cue_number !== shown?.cue_number) reportDrawing(screen.cue_number);
  if (shown && screen.n_beeps > shown.n_beeps) beep();
  shown = screen;
}

socket.onopen = () => send();
socket.onmessage = (event) => draw(JSON.parse(event.data));
socket.onclose = (event) => {
  if (shown?.kind === "done") return;
  const lines = event.code === TAKEN_OVER
    ? ["The recording is now shown in another tab."]
    : ["eegdl has ended. What was recorded is saved; the terminal says more."];
  draw({ kind: "done", title: "Not connected", lines, keys: [], status: "", countdown: "", is_simulated: shown?.is_simulated });
};
setInterval(send, 250);
document.addEventListener("visibilitychange", () => send());
document.addEventListener("keydown", (event) => {
  const letter = event.key.toLowerCase();
  if (event.ctrlKey || event.metaKey || event.altKey || !Object.values(LETTERS).includes(letter)) return;
  event.preventDefault();
  if (!event.repeat) press(letter);
});
