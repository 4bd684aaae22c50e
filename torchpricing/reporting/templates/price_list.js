// Sorts, searches and pages the price list. The rows are in the page, which is whole without this.
const table = document.getElementById("prices");
const search = document.getElementById("search");
const more = document.getElementById("more");
const headings = [...table.tHead.rows[0].cells];
const rows = [...table.tBodies[0].rows];
const step = Number(table.dataset.shown);
let limit = step;

function show() {
  const wanted = search.value.trim().toLowerCase();
  const found = wanted ? rows.filter((row) => row.cells[0].textContent.toLowerCase().includes(wanted)) : rows;
  const shown = found.slice(0, limit);
  shown.forEach((row) => (row.hidden = false));
  const body = document.createElement("tbody");
  shown.forEach((row) => body.append(row));
  table.tBodies[0].replaceWith(body);
  more.hidden = found.length <= limit;
  more.textContent = `Show more (${shown.length.toLocaleString("en")} of ${found.length.toLocaleString("en")})`;
}

function sortBy(column) {
  const heading = headings[column];
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  headings.forEach((other) => other.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const keys = new Map(rows.map((row) => [row, row.cells[column].firstChild?.textContent ?? ""]));
  if (column) keys.forEach((text, row) => keys.set(row, parseFloat(text.replaceAll(",", "")) || 0));
  const compare = column ? (a, b) => a - b : new Intl.Collator("en", { numeric: true }).compare;
  rows.sort((a, b) => sign * compare(keys.get(a), keys.get(b)));
  show();
}

headings.forEach((heading, column) => heading.addEventListener("click", () => sortBy(column)));
search.addEventListener("input", show);
more.addEventListener("click", () => {
  limit *= 4;
  show();
});
search.parentElement.hidden = rows.length < 15;
show();
