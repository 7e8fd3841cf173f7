// Shows times in the browser's zone. Without this the page works too, and shows them in UTC.
"use strict";

const format = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });
// A line may break after the date, but not inside the time.
const local = (utc) => format.format(new Date(utc)).replace(/ (?=[AP]M)/, "\u00a0");

for (const time of document.querySelectorAll("time")) {
  time.title = time.dateTime;
  time.textContent = local(time.dateTime);
}
// Greygate's own sentences have a space before a time, and no address has a space.
for (const sentence of document.querySelectorAll(".timed")) {
  sentence.textContent = sentence.textContent.replace(/(?<= )\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ(?![^ ,.;])/g, (utc) =>
    Number.isNaN(Date.parse(utc)) ? utc : local(utc),
  );
}
document.getElementById("zone").textContent = format.resolvedOptions().timeZone;
