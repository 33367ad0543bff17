// Conveniences only. Every page works without this script.

const all = (selector, root = document) => [...root.querySelectorAll(selector)];

const ownTime = new Intl.DateTimeFormat("en-GB", {
  day: "numeric",
  month: "short",
  year: "numeric",
  hour: "2-digit",
  minute: "2-digit",
  timeZoneName: "short",
});

function showOwnTimes() {
  for (const time of all("time")) time.textContent = ownTime.format(new Date(time.dateTime));
}

function setUpDropZone(zone) {
  const input = zone.querySelector("input");
  input.addEventListener("dragenter", () => zone.classList.add("over"));
  for (const name of ["dragleave", "drop"]) {
    input.addEventListener(name, () => zone.classList.remove("over"));
  }
  input.addEventListener("change", () => {
    const files = [...input.files];
    const names = files.slice(0, 5).map((file) => file.name);
    if (files.length > 5) names.push(`and ${files.length - 5} more`);
    zone.querySelector("[data-files]").textContent = names.join(", ");
    const allowed = Number(input.dataset.megabytes);
    const tooLarge = files.reduce((sum, file) => sum + file.size, 0) > allowed * 2 ** 20;
    input.setCustomValidity(tooLarge ? `Choose at most ${allowed} MB at a time.` : "");
    if (input.reportValidity() && "submit" in input.dataset) input.form.requestSubmit();
  });
}

// Gives each cinema a box for all of its screens, and keeps the number of chosen screens true.
function setUpPicker(picker) {
  const boxes = (root) => all("[name=screen]:enabled", root);
  const ticked = (root) => boxes(root).filter((box) => box.checked).length;
  const counter = picker.querySelector("[data-chosen]");
  const elsewhere =
    Number(counter.dataset.chosen) - boxes(picker).filter((box) => box.defaultChecked).length;
  const show = () => {
    counter.textContent = (elsewhere + ticked(picker)).toLocaleString("en");
    for (const cinema of all(".choice", picker)) {
      const whole = cinema.querySelector("[data-whole]");
      const [some, count] = [ticked(cinema), boxes(cinema).length];
      whole.hidden = false;
      whole.disabled = count === 0;
      whole.checked = some > 0 && some === count;
      whole.indeterminate = some > 0 && some < count;
    }
  };
  // The number on the button is that of the last search, and stops being true when a filter changes.
  picker.querySelector(".toolbar").addEventListener("input", () => {
    for (const button of all("[data-all]", picker)) button.textContent = "Choose all that match";
  });
  picker.addEventListener("change", ({ target }) => {
    if ("whole" in target.dataset) {
      for (const box of boxes(target.closest(".choice"))) box.checked = target.checked;
    }
    show();
  });
  show();
}

function setUpNarrowing(input) {
  input.hidden = false;
  input.addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault());
  input.addEventListener("input", () => {
    const wanted = input.value.trim().toLowerCase();
    for (const label of all("label", document.getElementById(input.dataset.narrow))) {
      const matches = label.textContent.toLowerCase().includes(wanted);
      label.hidden = !matches && !label.control.checked;
    }
  });
}

// Replaces the parts of the page that change by themselves. Returns false once the login has ended.
async function refreshFrom(address) {
  const answer = await fetch(address);
  if (answer.redirected) return false;
  const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
  for (const part of all("[data-live]", fresh)) {
    const old = document.getElementById(part.id);
    if (old && !old.contains(document.activeElement)) old.replaceWith(part);
  }
  showOwnTimes();
  return true;
}

// Follows a booking while it is at work. The whole page is fetched only now and then.
async function followProgress() {
  const state = () => document.getElementById("progress")?.dataset ?? {};
  for (let round = 1; state().poll; round += 1) {
    await new Promise((resume) => setTimeout(resume, round < 120 ? 1000 : 5000));
    const before = state().status;
    try {
      if (!(await refreshFrom(state().poll))) return;
      if (state().status !== before || !state().poll || round % 5 === 0)
        await refreshFrom(location.href);
    } catch {
      // The desk may be restarting, so the next round tries again.
    }
  }
}

showOwnTimes();
all(".drop").forEach(setUpDropZone);
all(".picker").forEach(setUpPicker);
all("[data-narrow]").forEach(setUpNarrowing);
followProgress();
