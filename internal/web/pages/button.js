{
  const { working, pause } = document.currentScript.dataset;
  let button, label, timer, sent = 0;
  function showWorking() {
    if (!button || label) return;
    label = [...button.childNodes];
    button.replaceChildren(working);
    button.setAttribute("aria-busy", "true");
    timer = setTimeout(comeBack, 30000);
  }
  function comeBack() {
    if (!label) return;
    button.replaceChildren(...label);
    button.removeAttribute("aria-busy");
    clearTimeout(timer);
    label = null;
  }
  addEventListener("submit", event => {
    if (label && Date.now() - sent < pause) return event.preventDefault();
    comeBack();
    button = event.submitter ?? document.createElement("button");
    sent = Date.now();
    showWorking();
  });
  addEventListener("pageshow", comeBack);
  window.navigation?.addEventListener("navigateerror", comeBack);
  window.navigation?.addEventListener("navigate", event => { if (event.formData) showWorking() });
}
