// The reports page: making an audit.

import { pageUrl } from "./api.js";
import { find, html, tell } from "./dom.js";
import { change } from "./frame.js";
import { renew } from "./live.js";

const form = find("#audit");
const outcome = find("#audit-outcome");

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const period = Object.fromEntries([...new FormData(form)].filter(([, value]) => value));
  find("button", form).disabled = true;
  tell(outcome, "Making the audit. That takes from a few seconds to a minute.");
  try {
    const { report_id } = await change(["reports", "audit"], period);
    tell(outcome, "The audit is ready. ", "ok");
    outcome.append(html("a", { href: pageUrl("api", "v1", "reports", report_id) }, "Open it"));
    await renew();
  } catch (error) {
    tell(outcome, `No audit was made: ${error.message}.`, "critical");
  } finally {
    find("button", form).disabled = false;
  }
});
