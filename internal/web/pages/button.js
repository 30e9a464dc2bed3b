{
  let comeBack = null;
  addEventListener("submit", event => {
    if (comeBack) return event.preventDefault();
    const button = event.submitter ?? document.createElement("button");
    const label = [...button.childNodes];
    const timer = setTimeout(() => comeBack(), 30000);
    button.replaceChildren(document.querySelector("script[data-working]").dataset.working);
    button.setAttribute("aria-busy", "true");
    comeBack = () => {
      comeBack = null;
      clearTimeout(timer);
      button.replaceChildren(...label);
      button.removeAttribute("aria-busy");
    };
  });
  addEventListener("pageshow", () => comeBack?.());
  window.navigation?.addEventListener("navigateerror", () => comeBack?.());
}
