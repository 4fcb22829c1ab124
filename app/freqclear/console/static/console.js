// Live regions and confirmations. Every page works without this script, by reloading.
"use strict";

// A page that answers a form has that form's address, and holds what was typed in it.
let hasTyped = [...document.forms].some((form) => form.getAttribute("action") === location.pathname);
document.addEventListener("input", (event) => (hasTyped ||= event.target.form?.method === "post"));

// Loading the page again would lose what has been typed, so then it only says that it is old.
function reload(address, isSignedOut) {
  if (!hasTyped) return location.assign(address);
  const notice = Object.assign(document.createElement("p"), { className: "notice warn pinned", role: "alert" });
  notice.textContent = isSignedOut
    ? "Your sign-in has expired. What you have typed is kept, and you can sign in when you send it."
    : "The auction has moved on since this page was loaded. Reload it when you have finished typing.";
  document.getElementById("main").prepend(notice);
}

// A data-live element is replaced by the same element of a fresh copy of the page.
// When its data-live value changes, as from "running" to "done", the whole page is loaded again.
async function refresh(region) {
  if (!document.hidden) {
    try {
      const response = await fetch(region.dataset.source);
      const page = new DOMParser().parseFromString(await response.text(), "text/html");
      const fresh = page.getElementById(region.id);
      if (response.status < 429 && fresh?.dataset.live !== region.dataset.live) {
        return reload(region.dataset.source, response.status === 401);
      }
      if (fresh && fresh.innerHTML !== region.innerHTML && !region.contains(document.activeElement)) {
        region.replaceChildren(...fresh.childNodes);
      }
    } catch {
      // The service may be restarting, so try again.
    }
  }
  setTimeout(refresh, region.dataset.everyMs, region);
}

for (const region of document.querySelectorAll("[data-live]")) {
  setTimeout(refresh, region.dataset.everyMs, region);
}

// A data-estimate element shows the service's text for its form as it is now filled in.
for (const estimate of document.querySelectorAll("[data-estimate]")) {
  const form = estimate.closest("form");
  let latest;
  form.addEventListener("change", async () => {
    const address = new URL(estimate.dataset.estimate, location.href);
    for (const input of form.querySelectorAll("input:not([type=hidden]), select")) {
      // The buyer's steps are sealed, and a proxy may log an address.
      if (input.value && !/^steps$|^product\W/.test(input.name)) address.searchParams.set(input.name, input.value);
    }
    const asked = (latest = fetch(address).then((reply) => (reply.ok ? reply.text() : "")).catch(() => ""));
    const text = await asked;
    if (asked === latest) estimate.textContent = text || "Save the form to see it.";
  });
}

document.addEventListener("submit", (event) => {
  const question = event.submitter?.dataset.confirm;
  if (question && !confirm(question)) event.preventDefault();
});

document.querySelector("[aria-invalid=true]")?.focus();
