// The table of runs. Only its first rows are in the page, so that many thousands sort at once.

const FIRST_ROWS = 20;

function showRuns(section) {
  const columns = dataOf(section);
  const table = section.querySelector("table");
  const more = section.querySelector("button");
  const heading = append(append(table, "thead"), "tr");
  const body = append(table, "tbody");
  const order = [...columns[0].cells.keys()];
  const { compare } = new Intl.Collator(undefined, { numeric: true });
  let shown = FIRST_ROWS;

  function fill() {
    body.replaceChildren();
    for (const i of order.slice(0, shown)) {
      const row = append(body, "tr");
      for (const { cells } of columns) {
        append(row, "td", {}, typeof cells[i] === "number" ? written(cells[i], 15) : (cells[i] ?? ""));
      }
    }
    const count = (number) => number.toLocaleString("en");
    section.querySelector(".count").textContent = `${count(body.rows.length)} of ${count(order.length)} runs.`;
    more.hidden = shown >= order.length;
  }

  function sortBy(cell, cells) {
    const sign = cell.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.cells) other.removeAttribute("aria-sort");
    cell.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    order.sort((i, j) => {
      const [a, b] = [cells[i], cells[j]];
      // Empty cells go last either way.
      if (a === null || b === null) return (a === null) - (b === null);
      return sign * (typeof a === "number" ? a - b : compare(a, b));
    });
    fill();
  }

  for (const { name, cells } of columns) {
    const cell = append(heading, "th", { scope: "col" });
    append(cell, "button", { type: "button" }, name).addEventListener("click", () => sortBy(cell, cells));
  }
  more.addEventListener("click", () => {
    shown *= 5;
    fill();
  });
  fill();
}

document.querySelectorAll(".runs").forEach(showRuns);
