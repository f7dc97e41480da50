// Light or dark: the system's choice until the user makes one. Not a module, so that it runs before the first paint.
{
  const KEY = "stationd-theme";
  const page = document.documentElement;
  try {
    page.dataset.theme = localStorage.getItem(KEY) ?? "";
  } catch {
    // Storage is switched off, and a choice lasts for this page only.
  }
  document.addEventListener("click", (event) => {
    if (event.target.id !== "theme") return;
    const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
    const chosen = (page.dataset.theme || system) === "dark" ? "light" : "dark";
    page.dataset.theme = chosen === system ? "" : chosen;
    localStorage.setItem(KEY, page.dataset.theme);
  });
}
