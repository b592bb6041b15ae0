"use strict";

// One player sounds at a time. One of the same stretch takes over at the same moment, for comparison.
const players = [...document.querySelectorAll("audio")];
const showPosition = (audio) => {
  document.body.style.setProperty("--position", `${(100 * audio.currentTime) / audio.duration || 0}%`);
  if (!audio.paused) requestAnimationFrame(() => showPosition(audio));
};
for (const audio of players) {
  audio.addEventListener("play", () => {
    if (audio.paused) return; // Another took over before this event arrived.
    for (const other of players.filter((other) => other !== audio && !other.paused)) {
      if (other.closest("[data-together]").contains(audio)) audio.currentTime = other.currentTime;
      other.pause();
    }
    showPosition(audio);
  });
  for (const name of ["play", "pause"]) {
    audio.addEventListener(name, () => audio.parentNode.classList.toggle("playing", !audio.paused));
  }
  const track = audio.parentNode.querySelector(".track");
  track?.addEventListener("click", (event) => {
    const box = track.getBoundingClientRect();
    players.forEach((other) => other !== audio && other.pause());
    audio.currentTime = ((event.clientX - box.left) / box.width) * (audio.duration || 0);
    audio.play().catch(() => {}); // A quick second click aborts the first.
  });
}

for (const timeline of document.querySelectorAll(".timeline")) {
  const [lanes, ticks] = [".lanes", ".ticks"].map((name) => timeline.querySelector(name));
  const [zoom, chosen] = [".zoom", ".chosen"].map((name) => timeline.parentNode.querySelector(name));
  const start = Number(timeline.dataset.start);
  const seconds = Number(timeline.dataset.end) - start;
  const element = (tag, values) => Object.assign(document.createElement(tag), values);
  const clock = (time) => new Date(1000 * time).toISOString().slice(11, 19).replace(/^00:0?|^0/, "");
  const drawTicks = () => {
    const perPixel = seconds / lanes.scrollWidth;
    const step = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600].find((s) => s > 64 * perPixel) ?? 21600;
    const [from, to] = [0, lanes.clientWidth].map((x) => start + (lanes.scrollLeft + x) * perPixel);
    ticks.replaceChildren();
    for (let time = Math.ceil(from / step) * step; time < to; time += step) {
      ticks.append(element("span", { textContent: clock(time), style: `left: ${(time - start) / perPixel}px` }));
    }
  };
  // Places are shares of the recording's length.
  const left = (turn) => parseFloat(turn.style.left) / 100;
  const middle = (turn) => left(turn) + parseFloat(turn.style.width) / 200;
  const centreOn = (place) => (lanes.scrollLeft = place * lanes.scrollWidth - lanes.clientWidth / 2);
  const viewed = () => (lanes.scrollLeft + lanes.clientWidth / 2) / lanes.scrollWidth;
  const turns = [...lanes.querySelectorAll(".lane i")].sort((a, b) => left(a) - left(b));
  let selected;
  zoom.addEventListener("input", () => {
    const place = selected ? middle(selected) : viewed();
    const most = Math.max(seconds / 20, 2); // Down to 20 s across.
    lanes.firstElementChild.style.width = `${100 * most ** (zoom.value / 100)}%`;
    centreOn(place);
    drawTicks();
  });
  lanes.addEventListener("scroll", drawTicks);
  new ResizeObserver(() => {
    if (selected) centreOn(middle(selected)); // As when a phone is turned.
    drawTicks();
  }).observe(lanes);
  const choose = (turn) => {
    selected?.classList.remove("selected");
    (selected = turn).classList.add("selected");
    const { file, heard } = turn.dataset;
    const { folder } = timeline.dataset;
    const address = file && folder && `${folder}/${file.split("/").map(encodeURIComponent).join("/")}`;
    chosen.replaceChildren(
      element("b", { textContent: turn.parentNode.dataset.speaker }),
      ` ${turn.title} `,
      address ? element("a", { href: address, textContent: file }) : (file ?? "(failed)"),
      " ",
      heard ? element("a", { href: `#${heard}`, textContent: "Before and after" }) : "",
    );
  };
  lanes.addEventListener("click", ({ target }) => target.matches(".lane i") && choose(target));

  const nearest = (among, place) =>
    among.reduce((a, b) => (Math.abs(middle(b) - place) < Math.abs(middle(a) - place) ? b : a), among[0]);
  const inNextLane = (step) => {
    const used = [...lanes.querySelectorAll(".lane:has(i)")];
    return nearest([...(used[used.indexOf(selected.parentNode) + step]?.children ?? [])], middle(selected));
  };
  const moves = {
    ArrowLeft: () => turns[turns.indexOf(selected) - 1],
    ArrowRight: () => turns[turns.indexOf(selected) + 1],
    ArrowUp: () => inNextLane(-1),
    ArrowDown: () => inNextLane(1),
    Home: () => turns[0],
    End: () => turns.at(-1),
  };
  lanes.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && selected) return [...chosen.querySelectorAll("a")].at(-1)?.click();
    if (!(event.key in moves) || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    const firstInView = () => turns.find((turn) => middle(turn) * lanes.scrollWidth >= lanes.scrollLeft);
    const turn = !selected && event.key.startsWith("Arrow") ? firstInView() : moves[event.key]();
    if (!turn) return;
    choose(turn);
    if (Math.abs(middle(turn) - viewed()) * lanes.scrollWidth > 0.4 * lanes.clientWidth) centreOn(middle(turn));
  });
}

// A link to a folded stage unfolds it.
for (const link of document.querySelectorAll('a[href^="#stage-"]')) {
  link.addEventListener("click", () => {
    document.getElementById(link.getAttribute("href").slice(1)).closest("details")?.setAttribute("open", "");
  });
}

const natural = new Intl.Collator(undefined, { numeric: true });
for (const heading of document.querySelectorAll(".sortable th:has(button)")) {
  heading.addEventListener("click", () => {
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    const body = heading.closest("table").tBodies[0];
    const number = (text) => (Number.isNaN(Number(text)) ? -Number.MAX_VALUE : Number(text));
    const compare = heading.matches(".number") ? (a, b) => number(a) - number(b) : natural.compare;
    const rows = [...body.rows].map((row) => [row.cells[heading.cellIndex].textContent, row]);
    body.replaceChildren(...rows.sort(([a], [b]) => sign * compare(a, b)).map(([, row]) => row));
    for (const other of heading.parentNode.cells) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
  });
}
