// Live regions and confirmations. Every page works without this script, by reloading.
"use strict";

// A data-live element is replaced by the same element of a fresh copy of the page.
// When its data-live value changes, as from "running" to "done", the whole page is loaded again.
async function refresh(region) {
  if (!document.hidden) {
    try {
      const response = await fetch(region.dataset.source);
      const page = new DOMParser().parseFromString(await response.text(), "text/html");
      const fresh = page.getElementById(region.id);
      if (response.status < 429 && fresh?.dataset.live !== region.dataset.live) {
        return location.assign(region.dataset.source);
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

document.addEventListener("submit", (event) => {
  const question = event.submitter?.dataset.confirm;
  if (question && !confirm(question)) event.preventDefault();
});

document.querySelector("[aria-invalid=true]")?.focus();
