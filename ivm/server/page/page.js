"use strict";
// Text from the database only ever becomes a text node, never markup.

const MOST_ROWS = 200, CHART_SECONDS = 300;
const $ = (selector) => document.querySelector(selector);
const clock = (seconds) => new Date(seconds * 1000).toTimeString().slice(0, 8);
const grouped = (text) => String(text).replace(/^(-?\d{4,})(\.\d+)?$/, (_, whole, fraction) =>
  BigInt(whole).toLocaleString("en") + (fraction ?? ""));
const rowCount = (count) => `${grouped(count)} row${count === 1 ? "" : "s"}`;
const lagText = (seconds) => (seconds ? `${seconds.toFixed(1)} s` : "none");
const cellText = (cell) => (Array.isArray(cell) ? cell.map(cellText).join(", ") : cell ?? "NULL");

let views = [];
let watched = null;

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const td = (content, kind = "") => html("td", { class: kind }, content ?? "");
const show = (selector, isShown) => $(selector).toggleAttribute("hidden", !isShown);

// Only the cells that differ are replaced, so that a link stays under the pointer and keeps the focus.
function update(body, rows) {
  rows.forEach((row, at) => {
    const old = body.children[at];
    if (!old) return body.append(row);
    old.className = row.className;
    [...row.children].forEach((cell, n) => cell.isEqualNode(old.children[n]) || old.children[n].replaceWith(cell));
  });
  while (body.children.length > rows.length) body.lastChild.remove();
}

async function load() {
  try {
    const response = await fetch("api/state");
    show("#login", response.status === 401);
    for (const part of ["main", "#logout"]) show(part, response.status !== 401);
    if (response.status === 401) return stopWatching();
    if (!response.ok) throw new Error(await response.text());
    const state = await response.json();
    views = state.views;
    $("#database").textContent = state.database;
    $("#trouble").textContent = "";
    update($("#sources tbody"), state.sources.map((source) => html("tr", {},
      td(source.name), td(source.type), td(source.position), td(lagText(source.lag), "number"), td(source.error, "error"))));
    show("#sources-section", state.sources.length);
    choose();
  } catch (error) {
    $("#trouble").textContent = `The server does not answer: ${error.message}`;
  }
}

function choose() {
  const chosen = views.find((view) => location.hash === `#${encodeURIComponent(view.id)}`) ?? views[0];
  update($("#views tbody"), views.map((view) => html("tr", { class: view === chosen ? "chosen" : "" },
    td(html("a", { href: `#${encodeURIComponent(view.id)}` }, view.name)),
    td(view.rows !== null ? rowCount(view.rows) : view.is_number ? grouped(view.value) : view.value, "number"),
    td(view.algorithm),
    td(lagText(view.lag) + (view.pending ? `, ${grouped(view.pending)} pending` : ""), "number"),
    td(view.error, "error"))));
  show("#no-views", !chosen);
  show("#detail", chosen);
  if (!chosen) stopWatching();
  else if (chosen.id !== watched?.id || chosen.is_number !== watched.isNumber || watched.hasEnded) watch(chosen);
}

function stopWatching() {
  watched?.events.close();
  watched = null;
}

function watch(view) {
  stopWatching();
  const events = new EventSource(`api/changes?view=${encodeURIComponent(view.id)}`);
  const own = (watched = { id: view.id, isNumber: view.is_number, events, points: [], columns: [] });
  $("#name").textContent = view.name;
  for (const part of ["#total", "#rows thead", "#rows tbody", "#ring", "#chart"]) $(part).replaceChildren();
  show("#chart", own.isNumber);
  show("#listing", !own.isNumber);
  const end = (cause) => {
    events.close();
    own.hasEnded = true;
    $("#ended").textContent = cause;
  };
  events.onerror = () => end(view.error ?? "The changes have stopped coming; trying again.");
  events.onmessage = (event) => {
    const news = JSON.parse(event.data);
    if (news.error) return end(news.error);
    $("#ended").textContent = "";
    (own.isNumber ? addPoints : addRows)(news);
  };
  explain();
}

async function explain() {
  if (!$("#plan").open || !watched) return;
  const response = await fetch(`api/explain?view=${encodeURIComponent(watched.id)}`);
  const plan = response.ok ? await response.json() : { definition: "", explain: await response.text() };
  $("#definition").textContent = plan.definition;
  $("#explain").textContent = plan.explain;
}

function addPoints(news) {
  const latest = news.rows.findLast(([, diff]) => diff > 0);
  if (!latest) return;
  $("#total").textContent = grouped(cellText(latest[2]));
  if (Number.isFinite(parseFloat(latest[2]))) watched.points.push([Date.now() / 1000, parseFloat(latest[2])]);
  drawChart();
}

function drawChart() {
  const points = watched?.points, now = Date.now() / 1000;
  if (!points?.length) return;
  while (points.length > 1 && points[1][0] < now - CHART_SECONDS) points.shift();
  const start = Math.max(Math.min(points[0][0], now - 10), now - CHART_SECONDS);
  const values = points.map(([, value]) => value);
  const least = Math.min(...values), most = Math.max(...values);
  const rough = (most - least || Math.abs(most) / 10 || 1) / 4, unit = 10 ** Math.floor(Math.log10(rough));
  const round = [1, 2, 5, 10].find((factor) => factor * unit >= rough) * unit;
  const step = values.every(Number.isInteger) ? Math.max(round, 1) : round;
  const low = Math.floor(least / step) * step, steps = Math.max(Math.ceil((most - low) / step), 1);
  const x = (time) => 110 + (780 * (Math.max(time, start) - start)) / (now - start);
  const y = (value) => 210 - (195 * (value - low)) / (steps * step);
  const levels = Array.from({ length: Math.min(steps, 10) + 1 }, (_, at) => low + at * step);
  const path = points.map(([time, value], at) => (at ? `H${x(time)}V${y(value)}` : `M${x(time)} ${y(value)}`));
  $("#chart").replaceChildren(
    ...levels.flatMap((level) => [
      svg("line", { x1: 110, x2: 890, y1: y(level), y2: y(level) }),
      svg("text", { x: 102, y: y(level) + 4, "text-anchor": "end" },
        Math.abs(level) < 1e12 ? grouped(Number(level.toPrecision(12))) : level.toExponential(6)),
    ]),
    svg("text", { x: 110, y: 232 }, clock(start)),
    svg("text", { x: 890, y: 232, "text-anchor": "end" }, clock(now)),
    svg("path", { d: `${path.join("")}H890` }));
}

function addRows(news) {
  if (news.columns) {
    watched.columns = news.columns;
    $("#rows thead").append(html("tr", {}, ...["", "seen", ...news.columns].map((name) => html("th", {}, name))));
  }
  $("#total").textContent = rowCount(news.total);
  const body = $("#rows tbody");
  for (const [time, diff, ...cells] of news.rows) {
    const sign = time === null ? (diff > 1 ? `×${diff}` : "") : diff > 0 ? `+${diff}` : `−${-diff}`;
    const row = html("tr", { class: time === null ? "" : diff > 0 ? "came" : "went" },
      td(sign), td(time === null ? "at the start" : clock(time), "quiet"),
      ...cells.map((cell) => td(cellText(cell), cell === null ? "quiet" : "")));
    const named = Object.fromEntries(watched.columns.map((name, at) => [name, cells[at]]));
    if (Array.isArray(named.vertices) && named.vertices.length > 1) {
      row.tabIndex = 0;
      row.onclick = row.onfocus = () => drawRing(row, named);
    }
    if (time === null) body.append(row);
    else body.prepend(row);
  }
  while (body.children.length > MOST_ROWS) body.lastChild.remove();
  if (!$("#ring").children.length) body.querySelector("tr[tabindex]:not(.went)")?.click();
  show("#ring", $("#ring").children.length);
}

function drawRing(row, { vertices, amounts, times }) {
  $("#rows .chosen")?.classList.remove("chosen");
  row.classList.add("chosen");
  const count = vertices.length, radius = 125, size = count > 8 ? 21 : 27;
  const at = (place, distance = radius) => {
    const angle = (2 * Math.PI * place) / count;
    return [distance * Math.sin(angle), -distance * Math.cos(angle)];
  };
  const parts = vertices.flatMap((vertex, place) => {
    const [x, y] = at(place), [nextX, nextY] = at(place + 1), name = cellText(vertex);
    const length = Math.hypot(nextX - x, nextY - y), angle = (Math.atan2(nextY - y, nextX - x) * 180) / Math.PI;
    // Two vertices have both edges between them, so each is moved aside.
    const aside = count === 2 ? -9 : 0, tip = length - size - 2;
    const [outX, outY] = at(place + 0.5, 1), middle = radius * Math.cos(Math.PI / count);
    const labelX = outX * (middle + 20) + Math.sign(Math.round(outX * 5)) * 34, labelY = outY * (middle + 24);
    const label = (values, kind, down) => (Array.isArray(values) && values[place] != null
      ? [svg("text", { x: labelX, y: labelY + down, class: kind }, values[place].replace(/^(\S+ [\d:]+)[.+-].*/, "$1"))]
      : []);
    return [
      svg("g", { transform: `translate(${x} ${y}) rotate(${angle}) translate(0 ${aside})` },
        svg("line", { x1: size, x2: tip - 4, y1: 0, y2: 0 }),
        svg("polygon", { points: `${tip},0 ${tip - 9},4.5 ${tip - 9},-4.5` })),
      svg("circle", { cx: x, cy: y, r: size }, svg("title", {}, name)),
      svg("text", { x, y, class: "vertex" }, name.length > 8 ? `${name.slice(0, 7)}…` : name),
      ...label(amounts, "amount", -7),
      ...label(count <= 6 && times, "time", 7),
    ];
  });
  $("#ring").replaceChildren(...parts);
}

$("#login").onsubmit = async (event) => {
  event.preventDefault();
  const response = await fetch("login", { method: "POST", body: new URLSearchParams(new FormData(event.target)) });
  $("#refusal").textContent = await response.text();
  event.target.password.value = "";
  if (response.ok) load();
};
$("#logout").onclick = () => fetch("login", { method: "DELETE" }).then(() => location.reload());
$("#plan").ontoggle = explain;
window.onhashchange = choose;
setInterval(drawChart, 500);
(async function poll() {
  if (!document.hidden) await load();
  setTimeout(poll, 1000);
})();
